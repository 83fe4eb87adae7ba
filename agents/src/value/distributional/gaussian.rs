//! A normal distribution of returns, and a loss whose gradient is scaled by its variance.
//!
//! This is the critic of "Enhanced DACER Algorithm with High Diffusion Efficiency".

use burn::tensor::{Device, Tensor};
use covey_proto::Invalid;

use super::fractions::midpoints;
use super::{ReturnDistribution, normal};
use crate::base::{Random, to_device, to_host};
use crate::nn::{Array, Function, StateVisitor, with_gradient_of};

/// In deviations: how far a drawn return may lie from the mean.
const REACH: f32 = 3.0;
/// Keeps the gradient finite as the deviation goes to 0.
const SOFTENING: f32 = 0.1;
const SPREAD_RATE: f32 = 0.005;

/// Evenly spaced quantiles of a normal distribution, stretched so that they have a variance of 1 themselves.
pub fn scores(count: usize) -> Vec<f32> {
    let scores = normal::quantile(to_device(midpoints(count), [1, 1, count], &Device::flex()));
    let symmetric = scores.clone() - scores.flip([2]);
    to_host(symmetric.clone() / symmetric.square().mean_dim(2).sqrt())
}

/// From a mean, and a deviation before its softplus.
pub fn quantiles<T: Array>(outputs: T, scores: &[f32]) -> T {
    outputs.clone().narrow(2, 0, 1) + deviation(outputs.clone()) * outputs.constant(scores)
}

fn deviation<T: Array>(outputs: T) -> T {
    outputs.narrow(2, 1, 1).elementwise(Function::Softplus)
}

pub struct GaussianLoss {
    /// Each member's running mean of its deviation, [M, 1, 1].
    spread: Tensor<3>,
    has_begun: bool,
}

impl GaussianLoss {
    pub fn new(members: usize, device: &Device) -> Self {
        Self { spread: Tensor::zeros([members, 1, 1], device), has_begun: false }
    }

    /// [M, B] from `outputs` [M, B, 2]. Their values are the squared errors of the mean.
    pub fn terms(&mut self, outputs: Tensor<3>, target: &ReturnDistribution, random: &mut Random) -> Tensor<2> {
        let mean = outputs.clone().narrow(2, 0, 1);
        let expected = target.mean();
        let draws = to_device(random.normals(expected.shape().num_elements()), expected.dims(), &expected.device());
        let drawn = expected.clone() + target.deviation(|distance| distance) * draws.clamp(-REACH, REACH);
        self.terms_for([mean, deviation(outputs)], [expected, drawn])
    }

    fn terms_for(&mut self, [mean, deviation]: [Tensor<3>; 2], [expected, drawn]: [Tensor<3>; 2]) -> Tensor<2> {
        let [q, sd] = [&mean, &deviation].map(|tracked| tracked.clone().inner());
        let learning_rate = if std::mem::replace(&mut self.has_begun, true) { SPREAD_RATE } else { 1.0 };
        self.spread.inplace(|old| old * (1.0 - learning_rate) + sd.clone().mean_dim(1) * learning_rate);

        let error = expected - q.clone();
        let variance = sd.clone().square();
        let miss = (drawn - q).abs().min_pair((self.spread.clone() * REACH).expand(sd.dims()));
        let pull_of_mean = error.clone() / (variance.clone() + SOFTENING);
        let pull_of_deviation = (miss.square() - variance.clone()) / (variance * sd + SOFTENING);
        let surrogate =
            (mean * pull_of_mean + deviation * pull_of_deviation) * -(self.spread.clone().square() + SOFTENING);
        with_gradient_of(error.square(), surrogate).squeeze_dim(2)
    }

    pub fn visit_state(&mut self, name: &str, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        visitor.tensor(&format!("{name}.spread"), &mut self.spread)?;
        visitor.value(&format!("{name}.has_begun"), &mut self.has_begun)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, device, gradient, tensor, transitions};
    use crate::value::distributional::testing::even;

    #[test]
    fn the_atoms_have_the_heads_own_mean_and_deviation_through_a_backup() {
        let values = quantiles(tensor::<3>([[[2.0, (1f32.exp() - 1.0).ln()]]]), &scores(5));
        let target = ReturnDistribution { values, ..even([0.0; 5]) }.bellman_backup(&transitions([0.2], [0.99]), None);
        assert_close(target.mean(), &[2.18]);
        assert_close(target.mean() + target.deviation(|distance| distance) * 1.5, &[3.665]);
    }

    #[test]
    fn the_gradient_matches_the_worked_numbers_and_the_spread_is_a_running_mean() {
        let mut loss = GaussianLoss::new(1, &device());
        let mut terms = |both: Tensor<3>| {
            loss.terms_for(
                [0, 1].map(|index| both.clone().narrow(2, index, 1)),
                [tensor([[[2.18]]]), tensor([[[3.665]]])],
            )
        };
        assert_close(gradient(tensor([[[1.0, 0.5]]]), &mut terms), &[-1.18, -3.111111]);
        assert_close(terms(tensor([[[1.0, 2.5]]])), &[1.18 * 1.18]);
        assert_close(loss.spread, &[0.51]);
    }
}
