//! One table of models, crossed with every command that serves them, under changes that mathematics says are idle.

mod agreement;
mod changes;
mod data;
mod flags;
mod table;
