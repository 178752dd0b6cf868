//! Tests that run the real binary.

mod conformance;
mod docs;
mod hard;
mod input;
mod large;
mod mangled;
mod output;
mod plots;
mod properties;
mod saved;
mod support;
