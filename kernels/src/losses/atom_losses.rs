//! Losses between two sets of atoms, without ever storing their pairs.

use burn::tensor::Tensor;

use super::row_loss::{RowLoss, map_rows};
use crate::runtime::buffer::FLOATS_PER_LINE;

/// The number of predicted values whose losses are computed side by side.
const LANES: usize = FLOATS_PER_LINE;

/// The quantile Huber loss, [M, B]. The inputs are the predicted values and their quantile fractions, then the target's
/// values and weights. Only the predicted values get a gradient.
///
/// `loss = mean_i sum_j weight_j * |fraction_i - 1{error_ij < 0}| * huber(error_ij) / kappa`, where
/// `error_ij = target_j - value_i`. At a `kappa` of 0, `huber(error) / kappa` is `|error|`.
pub fn quantile_loss(inputs: [&Tensor<3>; 4], kappa: f32) -> Option<Tensor<2>> {
    let pairs = inputs[0].dims()[2] * inputs[2].dims()[2];
    map_rows(QuantileHuber { kappa }, inputs, 16 * pairs)
}

/// The Cramér loss, [M, B]. The inputs are the predicted values, in rising order, and their weights, then the target's
/// values and weights. Only the predicted values get a gradient.
///
/// `loss = integral of (F(x) - G(x))^2 dx`, where F and G are the two cumulative distribution functions.
pub fn cramer(inputs: [&Tensor<3>; 4]) -> Option<Tensor<2>> {
    let atoms = inputs[0].dims()[2] + inputs[2].dims()[2];
    map_rows(Cramer, inputs, 256 * atoms)
}

struct QuantileHuber {
    kappa: f32,
}

impl RowLoss<4> for QuantileHuber {
    #[inline(always)]
    #[allow(clippy::needless_range_loop, reason = "the indices name lanes")]
    fn loss_and_gradient(&self, inputs: [&[f32]; 4], gradient: &mut [f32], _: &mut Vec<f32>) -> f32 {
        let [values, fractions, targets, target_weights] = inputs;
        let inverse_kappa = self.kappa.max(1e-20).recip();
        let inverse_count = 1.0 / values.len() as f32;
        let mut total = 0.0;
        let predictions = values.chunks(LANES).zip(fractions.chunks(LANES));
        for ((values, fractions), gradient) in predictions.zip(gradient.chunks_mut(LANES)) {
            let value_lanes = zero_padded(values);
            let fraction_lanes = zero_padded(fractions);
            let mut losses = [0.0f32; LANES];
            let mut grad_errors = [0.0f32; LANES];
            for (&target, &weight) in targets.iter().zip(target_weights) {
                for lane in 0..LANES {
                    let error = target - value_lanes[lane];
                    let huber_derivative = (error * inverse_kappa).clamp(-1.0, 1.0);
                    let asymmetry = if error < 0.0 { 1.0 - fraction_lanes[lane] } else { fraction_lanes[lane] };
                    let grad_error = weight * huber_derivative * asymmetry;
                    losses[lane] += grad_error * (error - 0.5 * self.kappa * huber_derivative);
                    grad_errors[lane] += grad_error;
                }
            }
            for (grad_value, grad_error) in gradient.iter_mut().zip(grad_errors) {
                *grad_value = -grad_error * inverse_count;
            }
            total += losses[..values.len()].iter().sum::<f32>();
        }
        total * inverse_count
    }
}

#[inline(always)]
fn zero_padded(values: &[f32]) -> [f32; LANES] {
    let mut lanes = [0.0; LANES];
    lanes[..values.len()].copy_from_slice(values);
    lanes
}

struct Cramer;

impl RowLoss<4> for Cramer {
    /// Sorts the target, and sweeps up both sets of atoms together.
    #[inline(always)]
    fn loss_and_gradient(&self, inputs: [&[f32]; 4], gradient: &mut [f32], scratch: &mut Vec<f32>) -> f32 {
        let [values, weights, targets, target_weights] = inputs;
        scratch.clear();
        scratch.extend(targets.iter().zip(target_weights).flat_map(|(&target, &weight)| [target, weight]));
        let (target_atoms, _) = scratch.as_chunks_mut::<2>();
        target_atoms.sort_unstable_by(|a, b| a[0].total_cmp(&b[0]));

        let mut sweep = CdfSweep { position: values[0], gap: 0.0, integral: 0.0 };
        let mut target_atoms = target_atoms.iter().peekable();
        for ((&value, &weight), grad_value) in values.iter().zip(weights).zip(gradient) {
            while let Some(&[target, target_weight]) = target_atoms.next_if(|atom| atom[0] < value) {
                sweep.pass_atom(target, -target_weight);
            }
            sweep.pass_atom(value, weight);
            *grad_value = weight * (weight - 2.0 * sweep.gap);
        }
        for &[target, target_weight] in target_atoms {
            sweep.pass_atom(target, -target_weight);
        }
        sweep.integral
    }
}

/// The integral of the squared gap between two cumulative distribution functions, taken one atom at a time.
struct CdfSweep {
    position: f32,
    /// The predicted distribution function less the target's, just above `position`.
    gap: f32,
    /// The integral up to `position`.
    integral: f32,
}

impl CdfSweep {
    /// Moves to an atom at `value`, where the gap changes by `jump`.
    #[inline(always)]
    fn pass_atom(&mut self, value: f32, jump: f32) {
        self.integral += self.gap * self.gap * (value - self.position);
        self.gap += jump;
        self.position = value;
    }
}
