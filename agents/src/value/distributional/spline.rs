//! A quantile function that is a rising rational-quadratic spline, so that no two quantiles cross.
//!
//! From "Distributional Reinforcement Learning with Monotonic Splines" (Luo et al.).
//!
//! Each bin has a width w, a height h, a mean slope s = h / w, and the slopes d₀ and d₁ at its two ends. At a position
//! x from 0 to 1 along the bin:
//!
//! ```text
//! quantile = bottom + h (s x² + d₀ x (1 - x)) / (s + (d₀ + d₁ - 2s) x (1 - x))
//! ```

use crate::nn::{Array, Function};

/// The least width, height and slope. Softmax alone could give a bin 0 / 0.
pub const FLOOR: f32 = 1e-3;
/// The slope at the fractions 0 and 1.
const END_SLOPE: f32 = 1e-3;

/// The quantiles [M, R, N] at the fractions `taus`. `outputs` holds logits for the bins' widths and for their
/// heights, the slopes between them before a softplus, the logarithm of the range, and the least value.
pub fn quantiles<T: Array>(outputs: T, bins: usize, taus: T, floor: f32) -> T {
    let part = |start, length| outputs.clone().narrow(2, start, length);
    let floored_softmax = |start| part(start, bins).softmax(2) * (1.0 - bins as f32 * floor) + floor;
    let range = part(3 * bins - 1, 1).clip(-10.0, 10.0).elementwise(Function::Exp);
    let widths = floored_softmax(0);
    let heights = floored_softmax(bins) * range;
    let lefts = widths.clone().cumsum(2) - widths.clone();
    let bottoms = heights.clone().cumsum(2) - heights.clone();
    // Slopes are in units of return, whatever the range.
    let end_slope = outputs.constant(&[END_SLOPE]).broadcast_like(&outputs);
    let inner_slopes = part(2 * bins, bins - 1).elementwise(Function::Softplus) + floor;
    let slopes = T::cat(vec![end_slope.clone(), inner_slopes, end_slope], 2);
    let left_slopes = slopes.clone().narrow(2, 0, bins);
    let right_slopes = slopes.narrow(2, 1, bins);

    // Each fraction takes the entries of the bin that it falls in.
    let tables = [lefts.clone(), widths, bottoms, heights, left_slopes, right_slopes];
    let [left, width, bottom, height, left_slope, right_slope] =
        T::look_up(lefts.narrow(2, 1, bins - 1), taus.clone(), tables);

    let x = ((taus - left) / width.clone()).clip(0.0, 1.0);
    let slope = height.clone() / width;
    let bulge = x.clone() * x.clone().complement();
    let rise = slope.clone() * x.clone() * x + left_slope.clone() * bulge.clone();
    let base = part(3 * bins, 1) + bottom;
    let numerator = height * rise;
    let denominator = slope.clone() + (left_slope + right_slope - slope * 2.0) * bulge;
    base + numerator / denominator
}

#[cfg(test)]
mod tests {
    use burn::tensor::Tensor;

    use super::*;
    use crate::base::{to_device, to_host};
    use crate::testing::{assert_close, device, gradient, random, tensor};
    use crate::value::distributional::fractions::midpoints;

    fn worked() -> Tensor<3> {
        tensor([[[0.0, 3f32.ln(), 0.0, 0.0, (2f32.exp() - 1.0).ln(), 4f32.ln(), -1.0]]])
    }

    fn read(outputs: Tensor<3>, taus: &[f32]) -> Tensor<3> {
        quantiles(outputs.clone(), outputs.dims()[2] / 3, outputs.constant(taus), 0.0)
    }

    #[test]
    fn quantiles_their_mean_and_its_gradient_match_the_worked_numbers() {
        assert_close(read(worked(), &midpoints(4)), &[-0.111049, 1.319308, 2.272554, 2.932651]);
        assert_close(read(tensor([[[0.0; 13]]]), &midpoints(4)), &[0.092887, 0.375, 0.625, 0.907113]);
        for (count, mean) in [(4, 1.603366), (1, 1.769142), (4000, 1.60952)] {
            assert_close(read(worked(), &midpoints(count)).mean(), &[mean]);
        }
        assert_close(
            gradient(worked(), |outputs| read(outputs, &midpoints(4)).mean()),
            &[-0.599783, 0.599783, 0.485190, -0.485190, 0.034579, 2.523447, 1.0],
        );
    }

    #[test]
    fn it_passes_through_its_knots_with_their_slope() {
        assert_close(read(worked(), &[0.0, 0.25, 1.0]), &[-1.0, 1.0, 3.0]);
        let near = to_host(read(worked(), &[0.2499, 0.25, 0.2501]));
        assert!(near.windows(2).all(|pair| ((pair[1] - pair[0]) / 1e-4 - 2.0).abs() < 0.02), "{near:?}");
    }

    #[test]
    fn it_never_falls_whatever_the_outputs() {
        let outputs = to_device(random().normals(300 * 25), [1, 300, 25], &device()) * 8.0;
        let values = to_host(quantiles(outputs.clone(), 8, outputs.constant(&midpoints(100)), FLOOR));
        let rises = |pair: &[f32]| pair[1] >= pair[0] - 1e-6 * pair[0].abs().max(1.0);
        assert!(values.chunks(100).all(|row| row.windows(2).all(rises)));
    }
}
