//! Losses between two sets of atoms, without ever storing their pairs.

use burn::tensor::Tensor;

use super::row_loss::{RowLoss, over_rows};
use crate::runtime::buffer::LINE;

/// Takes the predicted values and their fractions, then the target's values and weights.
pub fn quantile_loss(inputs: [&Tensor<3>; 4], kappa: f32) -> Option<Tensor<2>> {
    over_rows(QuantileHuber { kappa }, inputs, 16 * inputs[0].dims()[2] * inputs[2].dims()[2])
}

/// Takes the predicted values, in rising order, and their weights, then the target's values and weights.
pub fn cramer(inputs: [&Tensor<3>; 4]) -> Option<Tensor<2>> {
    over_rows(Cramer, inputs, 256 * (inputs[0].dims()[2] + inputs[2].dims()[2]))
}

struct QuantileHuber {
    kappa: f32,
}

impl RowLoss<4> for QuantileHuber {
    #[inline(always)]
    #[allow(clippy::needless_range_loop, reason = "the indices name lanes")]
    fn of_row(&self, [values, at, targets, weights]: [&[f32]; 4], slopes: &mut [f32], _: &mut Vec<f32>) -> f32 {
        let steepness = self.kappa.max(1e-20).recip();
        let share = 1.0 / values.len() as f32;
        let mut total = 0.0;
        for ((values, at), slopes) in values.chunks(LINE).zip(at.chunks(LINE)).zip(slopes.chunks_mut(LINE)) {
            let [mut own, mut fraction, mut losses, mut pulls] = [[0.0f32; LINE]; 4];
            own[..values.len()].copy_from_slice(values);
            fraction[..at.len()].copy_from_slice(at);
            for (&target, &weight) in targets.iter().zip(weights) {
                for lane in 0..LINE {
                    let error = target - own[lane];
                    let slope = (error * steepness).clamp(-1.0, 1.0);
                    let pull = weight * slope * if error < 0.0 { 1.0 - fraction[lane] } else { fraction[lane] };
                    losses[lane] += pull * (error - 0.5 * self.kappa * slope);
                    pulls[lane] += pull;
                }
            }
            slopes.iter_mut().zip(pulls).for_each(|(slope, pull)| *slope = -pull * share);
            total += losses[..values.len()].iter().sum::<f32>();
        }
        total * share
    }
}

struct Cramer;

impl RowLoss<4> for Cramer {
    /// Sorts the target, and walks up both sets of atoms together.
    #[inline(always)]
    fn of_row(
        &self,
        [values, own_weights, targets, weights]: [&[f32]; 4],
        slopes: &mut [f32],
        scratch: &mut Vec<f32>,
    ) -> f32 {
        scratch.clear();
        scratch.extend(targets.iter().zip(weights).flat_map(|(&target, &weight)| [target, weight]));
        let (targets, _) = scratch.as_chunks_mut::<2>();
        targets.sort_unstable_by(|a, b| a[0].total_cmp(&b[0]));

        // `gap` is the predicted distribution function less the target's, just above `last`.
        let mut loss = 0.0;
        let mut gap = 0.0;
        let mut last = values[0];
        let mut pass = |value: f32, weight: f32| {
            loss += gap * gap * (value - last);
            (gap, last) = (gap + weight, value);
            gap
        };
        let mut targets = targets.iter().peekable();
        for ((&value, &weight), slope) in values.iter().zip(own_weights).zip(slopes) {
            while let Some(&[target, weight]) = targets.next_if(|target| target[0] < value) {
                pass(target, -weight);
            }
            *slope = weight * (weight - 2.0 * pass(value, weight));
        }
        targets.for_each(|&[target, weight]| _ = pass(target, -weight));
        loss
    }
}
