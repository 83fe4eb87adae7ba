//! Quantiles that are trained towards a normal shape, and how far they are from one.
//!
//! From "Normality-Guided Distributional Reinforcement Learning for Continuous Control" (Byun and Perrault).

use burn::tensor::{Device, Tensor};

use super::advantage::mean;
use crate::base::{to_device, to_host};
use crate::nn::Array;
use crate::value::distributional::normal;

/// The error of quantiles of which one lies on the wrong side of their mean.
const CROSSED: f32 = 1e5;

/// Not the midpoints: these leave a wider margin at both ends.
fn fractions(count: usize) -> Vec<f32> {
    (1..=count).map(|index| index as f32 / (count + 1) as f32).collect()
}

/// The standard normal's quantiles at those fractions.
pub fn scores(count: usize) -> Vec<f32> {
    to_host(normal::quantile(to_device(fractions(count), [1, 1, count], &Device::flex())))
}

/// The sum of squares by which `quantiles` miss the normal ones of their own mean and mean scale.
pub fn error(quantiles: &[f32], scores: &[f32]) -> f32 {
    let center = mean(quantiles);
    let scales: Vec<f32> = quantiles.iter().zip(scores).map(|(quantile, score)| (quantile - center) / score).collect();
    let scale = mean(&scales);
    let squares = quantiles.iter().zip(scores).map(|(quantile, score)| (quantile - center - scale * score).powi(2));
    if scales.iter().any(|&scale| scale < 0.0) { CROSSED } else { squares.sum() }
}

/// Each of the N quantiles against its own target, and the deviation against the mean's error, [1, B].
/// `predicted` has the quantiles and then the deviation; `targets` has theirs and then the return.
pub fn loss(predicted: Tensor<3>, targets: Tensor<3>) -> [Tensor<3>; 2] {
    let count = predicted.dims()[2] - 1;
    let quantiles = predicted.clone().narrow(2, 0, count);
    let deviation = predicted.narrow(2, count, 1);
    let error = targets.clone().narrow(2, 0, count) - quantiles.clone();
    let slope = error.clone().inner().clamp(-1.0, 1.0);
    let side = (slope.clone().lower_scalar(0.0).float() - slope.constant(&fractions(count))).abs();
    let miss = quantiles.inner().mean_dim(2) - targets.narrow(2, count, 1);
    [
        ((error - slope.clone() * 0.5) * (slope * side)).mean_dim(2),
        (miss / deviation.clone()).square() * 0.5 + deviation.log(),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, gradient, tensor};

    #[test]
    fn errors_match_the_worked_numbers() {
        assert_close(tensor::<1>(&scores(8)[4..]), &[0.13971, 0.430727, 0.76471, 1.22064]);
        let normal: Vec<f32> = scores(4).iter().map(|score| 3.0 + 2.0 * score).collect();
        let rows = [&normal[..], &[0.0, 1.0, 2.0, 4.0], &[5.0, 8.0, 11.0, 17.0], &[0.0, 1.0, 2.0, 9.0]];
        assert_close(tensor::<1>(rows.map(|row| error(row, &scores(4)))), &[0.0, 0.312666, 9.0 * 0.312666, CROSSED]);
    }

    #[test]
    fn the_two_losses_match_the_worked_numbers_and_keep_to_their_own_outputs() {
        let targets: Vec<f32> = scores(4).iter().map(|score| 2.0 + 1.5 * score).chain([2.0]).collect();
        let (predicted, of) = (tensor::<3>([[[0.0, 1.0, 2.0, 4.0, 1.5]]]), |predicted: Tensor<3>| {
            loss(predicted.clone(), predicted.constant(&targets))
        });
        assert_close(Tensor::cat(of(predicted.clone()).into(), 2), &[0.057250, 0.419354]);
        assert_close(gradient(predicted.clone(), |predicted| of(predicted)[0].clone()).narrow(2, 4, 1), &[0.0]);
        assert_close(gradient(predicted, |predicted| of(predicted)[1].clone()).narrow(2, 0, 4), &[0.0; 4]);
    }
}
