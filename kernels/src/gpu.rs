//! Fused kernels for the devices other than the CPU: `cube` serves wgpu and CUDA, and `libtorch` serves LibTorch.
//!
//! With small networks a GPU's time goes to launches and transfers, so these kernels are written to be few, and none
//! reads anything back. Each entry point returns `None` (or `false`) on a device for which it has no kernel, and
//! computes what any namesake for the CPU does.

pub mod costs;
#[cfg(feature = "cube")]
mod cube;
#[cfg(feature = "tch")]
mod libtorch;
#[cfg(any(feature = "cube", feature = "tch"))]
mod tape;

use std::cell::Cell;
use std::sync::Arc;

use burn::tensor::{Device, Int, Tensor};

use crate::nn::layer::Layer;
use crate::nn::optimizer::OptimizerStep;

/// Calls the function of this name in each backend of the build, until one takes the arguments. With `cube::`, only
/// CubeCL has it.
macro_rules! on_its_backend {
    (cube::$function:ident($($argument:expr),+)) => {{
        let result = None;
        #[cfg(feature = "cube")]
        let result = result.or_else(|| cube::$function($($argument),+));
        let _ = ($(&$argument),+);
        result
    }};
    ($function:ident($($argument:expr),+)) => {{
        let result = on_its_backend!(cube::$function($($argument),+));
        #[cfg(feature = "tch")]
        let result = result.or_else(|| libtorch::$function($($argument),+));
        result
    }};
}

thread_local! {
    static IS_NOISE_FROM_HOST: Cell<bool> = const { Cell::new(false) };
}

/// With `true`, this thread draws its noise on the host and uploads it, so that every device gets the CPU's numbers.
pub fn set_noise_from_host(is_from_host: bool) {
    IS_NOISE_FROM_HOST.set(is_from_host);
}

/// Whether this thread's noise for `device` is drawn on the host.
pub fn is_noise_from_host(device: &Device) -> bool {
    IS_NOISE_FROM_HOST.get() || is_cpu(device)
}

/// Whether `device` is the one that the CPU kernels serve.
pub fn is_cpu(device: &Device) -> bool {
    device.clone().inner() == Device::flex()
}

/// Runs a stack of M dense networks with `weights` [M, size], from `input` [1 or M, B, inputs] to [M, B, gaussian].
pub fn mlp(
    layers: &Arc<[Layer]>,
    weights: &Tensor<2>,
    input: &Tensor<3>,
    dropout_seed: Option<u64>,
) -> Option<Tensor<3>> {
    on_its_backend!(mlp(layers, weights, input, dropout_seed))
}

/// Takes the optimizer's step and moves the target network, in place.
pub fn optimize(
    step: OptimizerStep,
    weights: &mut Tensor<2>,
    [mean, square]: &mut [Tensor<2>; 2],
    target: Option<&mut Tensor<2>>,
    gradient: &Tensor<2>,
) -> bool {
    let tensors: &mut [&mut Tensor<2>] = &mut [weights, mean, square].into_iter().chain(target).collect::<Vec<_>>();
    let stepped: Option<()> = on_its_backend!(optimize(step, tensors, gradient));
    stepped.is_some()
}

/// A tanh-Gaussian's sample [G, B, A] and its log-probability [G, B], from standard normal `noise` [G, B, A].
/// `gaussian` [G, B, 2A] holds the means and then the log standard deviations.
pub fn squash(gaussian: &Tensor<3>, noise: &Tensor<3>, log_std_range: (f32, f32)) -> Option<(Tensor<3>, Tensor<2>)> {
    on_its_backend!(squash(gaussian, noise, log_std_range))
}

/// Adds factorized noise to the `mean` weights of a noisy network.
pub fn perturb(layers: &Arc<[Layer]>, mean: &Tensor<2>, sigma: &Tensor<2>, normals: &Tensor<2>) -> Option<Tensor<2>> {
    on_its_backend!(perturb(layers, mean, sigma, normals))
}

/// Standard normal numbers that the device draws from `seed`. Each backend has a generator of its own.
pub fn normals<const D: usize>(shape: [usize; D], seed: u64, device: &Device) -> Option<Tensor<D>> {
    on_its_backend!(normals(shape, seed, device))
}

/// Uploads `bytes` as they are, and has the device make floats of them and multiply those by `scale`.
pub fn widen<const D: usize>(bytes: &[u8], shape: [usize; D], scale: f32, device: &Device) -> Option<Tensor<D>> {
    let widened = on_its_backend!(widen(bytes, shape, scale, device));
    widened.inspect(|_| costs::count_upload(bytes.len()))
}

/// A stable argsort of each row of `values` [M, R, N], from the lowest value up.
pub fn argsort(values: &Tensor<3>) -> Option<Tensor<3, Int>> {
    on_its_backend!(argsort(values))
}

/// The softmax of each row.
pub fn softmax(logits: &Tensor<3>) -> Option<Tensor<3>> {
    on_its_backend!(softmax(logits))
}

/// Each row's loss, [M, B], from `logits` [M, B, N] and constant target probabilities [1 or M, B, N].
pub fn cross_entropy(logits: &Tensor<3>, target: &Tensor<3>) -> Option<Tensor<2>> {
    on_its_backend!(cross_entropy(logits, target))
}

/// Splits each atom's weight between the two nearest of `atoms` points, which are `spacing` apart from `low` up.
pub fn project_onto_grid(
    values: &Tensor<3>,
    weights: &Tensor<3>,
    low: f32,
    spacing: f32,
    atoms: usize,
) -> Option<Tensor<3>> {
    on_its_backend!(cube::project_onto_grid(values, weights, low, spacing, atoms))
}

/// Standardizes constant `values` [G, B, width] by a mean and a variance, each [1, width], and clips them to ±`limit`.
pub fn standardize(
    values: &Tensor<3>,
    statistics: [&Tensor<2>; 2],
    min_variance: f32,
    limit: f32,
) -> Option<Tensor<3>> {
    on_its_backend!(cube::standardize(values, statistics, min_variance, limit))
}

/// The mean and the variance, each [1, width], of a mixture in which the rows of `values` have this `weight`, and the
/// old `statistics` the rest.
pub fn mix_statistics(statistics: [&Tensor<2>; 2], values: &Tensor<2>, weight: f32) -> Option<[Tensor<2>; 2]> {
    on_its_backend!(cube::mix_statistics(statistics, values, weight))
}
