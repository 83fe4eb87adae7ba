//! Tests that span several layers.

mod kernels;
mod mixes;
mod sb3;
