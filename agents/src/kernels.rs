//! Fused CPU kernels for burn's flex device. All of covey's `unsafe` code is in here.
//!
//! Each entry point declines tensors of any other device, and its caller then composes the same
//! result from plain tensor operations. The tests hold every kernel to that composition.

mod activation;
mod bf16;
mod buffer;
mod dropout;
mod extension;
mod hidden_units;
mod isa;
mod matrix;
mod mlp;
mod noise;
mod optimizer;
mod pass;
mod patches;
mod product;
mod simd;
#[cfg(test)]
mod tests;
mod threads;
mod tile;

pub use dropout::Dropout;
pub use mlp::mlp;
pub use noise::perturb;
pub use optimizer::optimize;
pub use patches::patches;
