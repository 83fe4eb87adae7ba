//! Adding factorized noise to weights without ever storing the noise.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::layer::Layer;
use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Context, Kernel, Operand, apply};
use crate::runtime::isa::Isa;
use crate::runtime::threads::{run_jobs, threads_for};

/// A weight's noise takes about as long as this many multiply-adds of a matrix product.
const COST_PER_WEIGHT: usize = 32;

/// Computes `mean + sigma * noise`, all [M, size].
///
/// For each member, `normals` has a value for each of a layer's inputs and then its outputs, layer after layer. Their
/// signed square roots are the factors. The noise of a weight is the product of its two factors, and that of a bias is
/// the factor of its output.
pub fn perturb(layers: &Arc<[Layer]>, mean: &Tensor<2>, sigma: &Tensor<2>, normals: &Tensor<2>) -> Option<Tensor<2>> {
    let operands = [Operand::new(mean)?, Operand::new(sigma)?];
    let mut factors = Buffer::copy_of(Operand::new(normals)?.contiguous().storage());
    for factor in factors.iter_mut() {
        *factor = factor.abs().sqrt().copysign(*factor);
    }
    let kernel =
        Perturb { layers: layers.clone(), member_size: mean.dims()[1], factors, factors_per_member: normals.dims()[1] };
    Some(apply(kernel, operands, mean.dims()))
}

struct Perturb {
    layers: Arc<[Layer]>,
    /// The number of weights in one member.
    member_size: usize,
    factors: Buffer,
    factors_per_member: usize,
}

impl Perturb {
    /// Computes `combine(a, b, noise)` for every weight of every member.
    fn map_with_noise(&self, a: &[f32], b: &[f32], combine: impl Fn(f32, f32, f32) -> f32 + Sync) -> Buffer {
        let mut result = Buffer::new(a.len());
        let operands = a
            .chunks(self.member_size)
            .zip(b.chunks(self.member_size))
            .zip(self.factors.chunks(self.factors_per_member));
        let jobs: Vec<_> = result.chunks_mut(self.member_size).zip(operands).collect();
        run_jobs(threads_for(COST_PER_WEIGHT * a.len()), jobs, |(result, ((a, b), mut factors))| {
            Isa::best().vectorized(
                #[inline(always)]
                || {
                    for layer in self.layers.iter() {
                        let (input_factors, rest) = factors.split_at(layer.inputs);
                        let (output_factors, rest) = rest.split_at(layer.outputs);
                        factors = rest;
                        // The biases follow the weights as one more row, whose input factor is 1.
                        for (row, input_factor) in input_factors.iter().chain(&[1.0]).enumerate() {
                            let start = layer.weight.start + row * layer.outputs;
                            let operands = a[start..].iter().zip(&b[start..]).zip(output_factors);
                            for (result, ((&a, &b), output_factor)) in result[start..].iter_mut().zip(operands) {
                                *result = combine(a, b, input_factor * output_factor);
                            }
                        }
                    }
                },
            );
        });
        result
    }
}

impl Kernel<2> for Perturb {
    type Saved = ();

    fn forward(&self, [mean, sigma]: [&[f32]; 2], _: bool) -> (Buffer, ()) {
        (self.map_with_noise(mean, sigma, |mean, sigma, noise| mean + sigma * noise), ())
    }

    fn backward(&self, _: Context<'_, (), 2>, grad_output: &[f32], needs_grad: [bool; 2]) -> [Option<Buffer>; 2] {
        let [mean_needs_grad, sigma_needs_grad] = needs_grad;
        let grad_sigma = || self.map_with_noise(grad_output, grad_output, |grad, _, noise| grad * noise);
        [mean_needs_grad.then(|| Buffer::copy_of(grad_output)), sigma_needs_grad.then(grad_sigma)]
    }
}
