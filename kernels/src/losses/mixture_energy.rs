//! The energy distance between two mixtures of Gaussians, without ever storing their pairs.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

use burn::tensor::Tensor;

use super::row_loss::{RowLoss, over_rows};
use crate::runtime::scalar_math::{exp, normal_tail, sum_of};

/// [`crate::on_policy::mixture::compose`], fused.
pub fn mixture_energy(inputs: [&Tensor<3>; 2]) -> Option<Tensor<2>> {
    over_rows(MixtureEnergy, inputs, 16 * inputs[0].dims()[2] * inputs[1].dims()[2])
}

struct MixtureEnergy;

/// The mean size of a normal with this mean and variance, and its slopes in those two.
#[inline(always)]
fn mean_size(mean: f32, variance: f32) -> [f32; 3] {
    let deviation = variance.sqrt();
    let score = mean / deviation;
    let height = FRAC_1_SQRT_2 * FRAC_2_SQRT_PI;
    let bell = exp(-0.5 * score * score);
    let of_mean = (1.0 - 2.0 * normal_tail(score, bell)).copysign(mean);
    [height * deviation * bell + mean * of_mean, of_mean, 0.5 * height * bell / deviation]
}

impl RowLoss<2> for MixtureEnergy {
    #[inline(always)]
    fn of_row(&self, [own, target]: [&[f32]; 2], slopes: &mut [f32], scratch: &mut Vec<f32>) -> f32 {
        let count = own.len() / 3;
        let particles = target.len() / 2;
        let (means, deviations) = target.split_at(particles);
        let mut loss = 0.0;
        let component = |index: usize| [own[index], own[count + index], own[2 * count + index]];
        scratch.resize(3 * particles, 0.0);
        let (sizes, rest) = scratch.split_at_mut(particles);
        let (of_means, of_variances) = rest.split_at_mut(particles);
        for index in 0..count {
            let [mean, variance, weight] = component(index);
            let found = sizes.iter_mut().zip(of_means.iter_mut()).zip(of_variances.iter_mut());
            for (((size, of_mean), of_variance), (other, deviation)) in found.zip(means.iter().zip(deviations)) {
                [*size, *of_mean, *of_variance] = mean_size(mean - other, variance + deviation * deviation);
            }
            let cross = [&*sizes, &*of_means, &*of_variances]
                .map(|terms| sum_of(terms, terms, |term, _| term) / particles as f32);
            let mut within = [0.0; 3];
            for [other, other_variance, other_weight] in (0..count).map(component) {
                let pair = mean_size(mean - other, variance + other_variance);
                within = std::array::from_fn(|part| within[part] + other_weight * pair[part]);
            }
            // A component is at both ends of the pairs within its own mixture.
            let [of_weight, of_mean, of_variance] = std::array::from_fn(|part| 2.0 * (cross[part] - within[part]));
            (slopes[index], slopes[count + index], slopes[2 * count + index]) =
                (weight * of_mean, weight * of_variance, of_weight);
            loss += weight * (2.0 * cross[0] - within[0]);
        }
        loss
    }
}
