//! Fused CPU kernels for burn's flex device. All of covey's `unsafe` code is in here.
//!
//! Each entry point declines tensors of any other device, and its caller then composes the same
//! result from plain tensor operations. The tests hold every kernel to that composition.

mod activation;
#[cfg(target_arch = "x86_64")]
mod amx;
mod atom_losses;
mod bf16;
mod buffer;
mod clipped;
mod cloud_distances;
mod column_product;
mod dropout;
mod embedding;
mod extension;
mod hidden_units;
mod isa;
mod matrix;
mod mixture_energy;
mod mlp;
mod noise;
mod optimizer;
mod pass;
mod patches;
pub mod peak;
mod product;
mod row_loss;
mod scalar_math;
mod simd;
mod softmax;
mod squash;
#[cfg(test)]
mod tests;
mod threads;
mod tile;

pub use atom_losses::{cramer, quantile_loss};
pub use clipped::clipped;
pub use cloud_distances::{LEAST_SQUARE, energy, sinkhorn};
pub use dropout::Dropout;
pub use embedding::{cosines, modulate};
pub use mixture_energy::mixture_energy;
pub use mlp::mlp;
pub use noise::perturb;
pub use optimizer::optimize;
pub use patches::patches;
pub use softmax::softmax;
pub use squash::squash;
