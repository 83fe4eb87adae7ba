//! The two halves of a categorical critic's loss: projecting a target onto the grid, and the cross-entropy with it.

use burn::tensor::Tensor;

use super::row_loss::{RowLoss, map_rows};
use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Context, Kernel, Operand, apply};
use crate::runtime::scalar_math::{clamp, exp, sum_pairs, vector_max, vector_sum};

/// Each row's loss, [M, B], from `logits` [M, B, N] and target probabilities [1 or M, B, N]. Only the logits get a
/// gradient.
pub fn cross_entropy(logits: &Tensor<3>, target: &Tensor<3>) -> Option<Tensor<2>> {
    map_rows(CrossEntropy, [logits, target], 128 * logits.dims()[2])
}

struct CrossEntropy;

impl RowLoss<2> for CrossEntropy {
    #[inline(always)]
    fn loss_and_gradient(&self, [logits, target]: [&[f32]; 2], gradient: &mut [f32], _: &mut Vec<f32>) -> f32 {
        let max_logit = vector_max(logits);
        for (unnormalized, logit) in gradient.iter_mut().zip(logits) {
            *unnormalized = exp(logit - max_logit);
        }
        let normalizer = vector_sum(gradient);
        let mass = vector_sum(target);
        let factor = mass / normalizer;
        for (grad, probability) in gradient.iter_mut().zip(target) {
            *grad = *grad * factor - probability;
        }
        mass * normalizer.ln() - sum_pairs(logits, target, |logit, probability| (logit - max_logit) * probability)
    }
}

/// Splits each atom's weight between the two nearest of `atoms` points, which are `spacing` apart from `low` up.
/// `values` is [G, B, any], `weights` has the same shape, and the result is a constant [G, B, atoms].
pub fn project_onto_grid(
    values: &Tensor<3>,
    weights: &Tensor<3>,
    low: f32,
    spacing: f32,
    atoms: usize,
) -> Option<Tensor<3>> {
    let [groups, batch_size, width] = values.dims();
    assert!(weights.dims() == values.dims() && atoms >= 2, "the target does not fit the grid");
    let operands = [Operand::new(&values.clone().inner())?, Operand::new(&weights.clone().inner())?];
    Some(apply(Projection { low, spacing, atoms, width }, operands, [groups, batch_size, atoms]))
}

struct Projection {
    low: f32,
    spacing: f32,
    atoms: usize,
    /// The number of atoms in each row of the target.
    width: usize,
}

impl Kernel<2> for Projection {
    type Saved = ();

    fn forward(&self, [values, weights]: [&[f32]; 2], _: bool) -> (Buffer, ()) {
        let Self { low, spacing, atoms, width } = *self;
        let mut output = Buffer::new(values.len() / width * atoms);
        output.fill(0.0);
        for ((grid, values), weights) in output.chunks_mut(atoms).zip(values.chunks(width)).zip(weights.chunks(width)) {
            for (value, weight) in values.iter().zip(weights) {
                let position = clamp((value - low) / spacing, 0.0, (atoms - 1) as f32);
                // The upper neighbor is always lower + 1, so an exact hit loses no mass.
                let lower = (position as u32).min(atoms as u32 - 2);
                let upper_weight = weight * (position - lower as f32);
                grid[lower as usize] += weight - upper_weight;
                grid[lower as usize + 1] += upper_weight;
            }
        }
        (output, ())
    }

    fn backward(&self, _: Context<'_, (), 2>, _: &[f32], _: [bool; 2]) -> [Option<Buffer>; 2] {
        [None, None]
    }
}
