//! The energy distance between two mixtures of Gaussians, without ever storing their pairs.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

use burn::tensor::Tensor;

use super::row_loss::{RowLoss, map_rows};
use crate::runtime::scalar_math::{exp, normal_tail, vector_sum};

/// The energy distance, [M, B], from a mixture X to a target Y, less the target's own term, which has no gradient.
///
/// `loss = 2 E|X - Y| - E|X - X'|`, where X' is an independent draw from the mixture.
///
/// A row of the first input holds the means, variances and weights of the mixture's components. A row of the second,
/// a constant, holds the means and then the standard deviations of the target's equally likely Gaussians.
pub fn mixture_energy(inputs: [&Tensor<3>; 2]) -> Option<Tensor<2>> {
    map_rows(MixtureEnergy, inputs, 16 * inputs[0].dims()[2] * inputs[1].dims()[2])
}

struct MixtureEnergy;

/// E|Z| for a normal Z, with its derivatives in the mean and the variance of Z; or a weighted sum of these.
#[derive(Default)]
struct ExpectedAbs {
    value: f32,
    grad_mean: f32,
    grad_variance: f32,
}

#[inline(always)]
fn expected_abs(mean: f32, variance: f32) -> ExpectedAbs {
    const SQRT_2_OVER_PI: f32 = FRAC_1_SQRT_2 * FRAC_2_SQRT_PI;
    let std = variance.sqrt();
    let z_score = mean / std;
    let gaussian = exp(-0.5 * z_score * z_score);
    let grad_mean = (1.0 - 2.0 * normal_tail(z_score, gaussian)).copysign(mean);
    ExpectedAbs {
        value: SQRT_2_OVER_PI * std * gaussian + mean * grad_mean,
        grad_mean,
        grad_variance: 0.5 * SQRT_2_OVER_PI * gaussian / std,
    }
}

/// The expected distance from one Gaussian to the `target`. `scratch` has three floats for each of the target's
/// Gaussians.
#[inline(always)]
fn distance_to_target(mean: f32, variance: f32, target: &[f32], scratch: &mut [f32]) -> ExpectedAbs {
    let particles = target.len() / 2;
    let (target_means, target_stds) = target.split_at(particles);
    let (values, rest) = scratch.split_at_mut(particles);
    let (grad_means, grad_variances) = rest.split_at_mut(particles);
    let outputs = values.iter_mut().zip(grad_means.iter_mut()).zip(grad_variances.iter_mut());
    let targets = target_means.iter().zip(target_stds);
    for (((value, grad_mean), grad_variance), (target_mean, target_std)) in outputs.zip(targets) {
        let pair = expected_abs(mean - target_mean, variance + target_std * target_std);
        *value = pair.value;
        *grad_mean = pair.grad_mean;
        *grad_variance = pair.grad_variance;
    }
    ExpectedAbs {
        value: vector_sum(values) / particles as f32,
        grad_mean: vector_sum(grad_means) / particles as f32,
        grad_variance: vector_sum(grad_variances) / particles as f32,
    }
}

impl RowLoss<2> for MixtureEnergy {
    #[inline(always)]
    fn loss_and_gradient(&self, [mixture, target]: [&[f32]; 2], gradient: &mut [f32], scratch: &mut Vec<f32>) -> f32 {
        let count = mixture.len() / 3;
        let component = |index: usize| [mixture[index], mixture[count + index], mixture[2 * count + index]];
        scratch.resize(3 * (target.len() / 2), 0.0);
        let mut loss = 0.0;
        for index in 0..count {
            let [mean, variance, weight] = component(index);
            let cross = distance_to_target(mean, variance, target, scratch);
            let mut within = ExpectedAbs::default();
            for [other_mean, other_variance, other_weight] in (0..count).map(component) {
                let pair = expected_abs(mean - other_mean, variance + other_variance);
                within.value += other_weight * pair.value;
                within.grad_mean += other_weight * pair.grad_mean;
                within.grad_variance += other_weight * pair.grad_variance;
            }
            // A component is at both ends of the pairs within its own mixture, so `within` counts twice here.
            gradient[index] = weight * (2.0 * (cross.grad_mean - within.grad_mean));
            gradient[count + index] = weight * (2.0 * (cross.grad_variance - within.grad_variance));
            gradient[2 * count + index] = 2.0 * (cross.value - within.value);
            loss += weight * (2.0 * cross.value - within.value);
        }
        loss
    }
}
