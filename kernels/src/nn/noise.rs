//! Adding factorized noise to weights without ever storing the noise.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::layer::Layer;
use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Kernel, Operand, Trace, apply};
use crate::runtime::isa::Isa;
use crate::runtime::threads::{run_all, threads_for};

/// A weight's noise takes about as long as this many multiply-adds of a matrix product.
const COST: usize = 32;

/// `mean + sigma * noise(layers, factors)`, fused.
pub fn perturb(layers: &Arc<[Layer]>, mean: &Tensor<2>, sigma: &Tensor<2>, factors: &Tensor<2>) -> Option<Tensor<2>> {
    let kernel = Perturb { layers: layers.clone(), size: mean.dims()[1], units: factors.dims()[1] };
    Some(apply(kernel, [Operand::of(mean)?, Operand::of(sigma)?, Operand::of(factors)?], mean.dims()))
}

struct Perturb {
    layers: Arc<[Layer]>,
    /// One member's weights, and its factors.
    size: usize,
    units: usize,
}

impl Perturb {
    /// `combine(a, b, noise)` for every weight of every member.
    fn map(&self, a: &[f32], b: &[f32], factors: &[f32], combine: impl Fn(f32, f32, f32) -> f32 + Sync) -> Buffer {
        let mut result = Buffer::new(a.len());
        let operands = a.chunks(self.size).zip(b.chunks(self.size)).zip(factors.chunks(self.units));
        let jobs: Vec<_> = result.chunks_mut(self.size).zip(operands).collect();
        run_all(threads_for(COST * a.len()), jobs, |(result, ((a, b), mut factors))| {
            Isa::best().vectorized(
                #[inline(always)]
                || {
                    for layer in self.layers.iter() {
                        let (inputs, outputs);
                        (inputs, factors) = factors.split_at(layer.inputs);
                        (outputs, factors) = factors.split_at(layer.outputs);
                        // The biases follow the weights as one more row, whose input factor is 1.
                        for (row, input) in inputs.iter().chain(&[1.0]).enumerate() {
                            let start = layer.weight.start + row * layer.outputs;
                            let operands = a[start..].iter().zip(&b[start..]).zip(outputs);
                            for (result, ((&a, &b), output)) in result[start..].iter_mut().zip(operands) {
                                *result = combine(a, b, input * output);
                            }
                        }
                    }
                },
            );
        });
        result
    }
}

impl Kernel<3> for Perturb {
    type Saved = ();

    fn forward(&self, [mean, sigma, factors]: [&[f32]; 3], _: bool) -> (Buffer, ()) {
        (self.map(mean, sigma, factors, |mean, sigma, noise| mean + sigma * noise), ())
    }

    fn backward(&self, trace: Trace<'_, (), 3>, gradient: &[f32], [mean, sigma, _]: [bool; 3]) -> [Option<Buffer>; 3] {
        let of_sigma = || self.map(gradient, gradient, trace.inputs[2], |gradient, _, noise| gradient * noise);
        [mean.then(|| Buffer::copy_of(gradient)), sigma.then(of_sigma), None]
    }
}
