//! Tests that span several layers.

mod d3rlpy;
mod kernels;
mod mixes;
mod recorded;
mod sb3;
