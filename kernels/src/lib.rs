//! Fused kernels for burn. All of covey's `unsafe` code is in this crate, and it knows no algorithm.
//!
//! The functions here serve the CPU, which burn calls flex, and those in [`gpu`] serve the other devices. Each returns
//! `None` (or `false`) for tensors of a device that it does not serve. Where there is no kernel, the caller composes the
//! same result from plain tensor operations. The tests of `covey-agents` hold every CPU kernel to that composition.
//!
//! In shapes, M counts the members of an ensemble, B the rows of a batch, and G any other groups of rows.
//!
//! The modules are layers, and each imports only from those before it: `runtime`, `gemm`, `nn`, `losses`, `gpu`.

mod gemm;
#[doc(hidden)]
pub mod gpu;
mod losses;
mod nn;
mod runtime;

#[doc(hidden)]
pub use gemm::rivals::ProductShape;
pub use gemm::{Precision, peak as speed};
pub use losses::atom_losses::{cramer, quantile_loss};
pub use losses::categorical::{cross_entropy, project_onto_grid};
pub use losses::cloud_distances::{LEAST_SQUARE, energy, sinkhorn};
pub use losses::mixture_energy::mixture_energy;
pub use losses::ppo::{PpoLoss, ppo_loss};
pub use losses::squash::squash;
pub use nn::activation::Activation;
pub use nn::batch_norm_mlp::{BatchNormLayout, batch_norm_mlp};
#[doc(hidden)]
pub use nn::convolution::{convolve, convolve_with};
pub use nn::dropout::Dropout;
#[doc(hidden)]
pub use nn::dueling::duel;
pub use nn::embedding::{cosines, modulate};
pub use nn::im2col::{Window, im2col};
pub use nn::layer::Layer;
pub use nn::lstm::{Sequence, lstm};
pub use nn::mlp::{mlp, mlp_with};
pub use nn::noise::perturb;
#[doc(hidden)]
pub use nn::optimizer::sum_of_squares;
pub use nn::optimizer::{OptimizerKind, OptimizerStep, optimize, optimize_with};
#[doc(hidden)]
pub use nn::pixels::{ImageLayout, pixels};
pub use nn::softmax::softmax;
pub use nn::unit_columns::unit_columns;
pub use runtime::isa::Isa;
#[doc(hidden)]
pub use runtime::team::Team;
