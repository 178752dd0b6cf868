//! Tests that run the real binary.

mod absorbed;
mod after_the_fit;
mod cluster;
mod conformance;
mod correlated;
mod crossings;
mod docs;
mod exports;
mod factors;
mod hard;
mod input;
mod invariance;
mod large;
mod mangled;
mod output;
mod peaks;
mod plots;
mod properties;
mod saved;
mod scales;
mod slips;
mod smooths;
mod support;
mod unsupported;
