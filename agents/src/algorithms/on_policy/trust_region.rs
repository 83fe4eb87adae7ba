//! One step along the natural gradient, as long as a limit on the policy's change allows.
//!
//! From "Trust Region Policy Optimization" (Schulman, Levine, Abbeel, Jordan and Moritz).

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::action_distribution::DistributionKind;
use super::minibatches::Minibatch;
use super::ppo_loss::ratio;
use super::stochastic::Stochastic;
use crate::base::settings::{not_negative, positive};
use crate::base::{to_device, to_host};
use crate::nn::Network;
use crate::optim::gradients_of;

/// How far weights are moved, either way, to see how the outputs change.
const PROBE_LENGTH: f32 = 0.01;
const BACKTRACK: f32 = 0.8;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct TrustRegion {
    kl: f32,
    damping: f32,
    iterations: usize,
    backtracks: usize,
    per_dimension: bool,
}

impl TrustRegion {
    pub fn check(&self) -> Result<(), Invalid> {
        for (key, count) in [("iterations", self.iterations), ("backtracks", self.backtracks)] {
            require!((1..=1000).contains(&count), "trust_region.{key} is {count}; it must be 1 to 1000");
        }
        positive("trust_region.kl", self.kl)?;
        not_negative("trust_region.damping", self.damping)
    }

    /// It leaves the policy as it is if no step both gains and keeps to the limit.
    pub fn climb(&self, policy: &mut Stochastic, batch: &Minibatch) {
        let distribution = policy.distribution;
        let outputs = |policy: &Stochastic| policy.outputs_in_parts(&batch.observation);
        let gain = |outputs| (ratio(distribution, outputs, batch) * batch.advantages()).mean();
        let before = outputs(policy);
        let limit = self.kl * if self.per_dimension { batch.samples.dims()[2] as f32 } else { 1.0 };
        let (gradient, (first_gain, ())) = gradients_of(policy, |policy| (gain(outputs(policy)), ()));
        let curvature = |direction: &[f32]| {
            let plain = fisher_product(policy, (distribution, &before), outputs, direction);
            plain.iter().zip(direction).map(|(plain, direction)| plain + self.damping * direction).collect()
        };
        let step = natural_step(&flat(gradient), curvature, self.iterations, limit);

        let first_gain: f32 = first_gain.into_scalar();
        let is_good = |candidate: &Stochastic| {
            let after = outputs(candidate);
            gain(after.clone()).into_scalar::<f32>() >= first_gain
                && distribution.divergence(before.clone(), after).mean().into_scalar::<f32>() <= limit
        };
        if let Some(better) =
            (0..self.backtracks as i32).map(|tries| moved(policy, &step, BACKTRACK.powi(tries))).find(is_good)
        {
            *policy = better;
        }
    }
}

fn flat(blocks: Vec<Tensor<2>>) -> Vec<f32> {
    blocks.into_iter().flat_map(to_host).collect()
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>() as f32
}

fn moved<N: Network>(network: &N, mut direction: &[f32], length: f32) -> N {
    network.map(|values| {
        let own = direction.split_off(..values.shape().num_elements()).unwrap_or_default();
        values.clone() + to_device(own.iter().map(|part| part * length).collect(), values.dims(), &values.device())
    })
}

/// The divergence's second derivative in the weights, times a `direction`. How the outputs change along it is a
/// central difference, so that this works for any network with first derivatives alone.
fn fisher_product<N: Network>(
    network: &N,
    (distribution, now): (DistributionKind, &Tensor<3>),
    outputs: impl Fn(&N) -> Tensor<3>,
    direction: &[f32],
) -> Vec<f32> {
    let length = PROBE_LENGTH / dot(direction, direction).sqrt().max(1e-20);
    let change =
        (outputs(&moved(network, direction, length)) - outputs(&moved(network, direction, -length))) / (2.0 * length);
    let pull = distribution.curvature(now.clone(), change) / now.dims()[1] as f32;
    flat(gradients_of(network, |network| ((outputs(network) * pull).sum(), ())).0)
}

/// Solves curvature(x) = gradient by conjugate gradients, and scales x to a divergence of `limit`.
fn natural_step(gradient: &[f32], curvature: impl Fn(&[f32]) -> Vec<f32>, iterations: usize, limit: f32) -> Vec<f32> {
    let mut solution = vec![0.0; gradient.len()];
    let mut residual = gradient.to_vec();
    let mut direction = gradient.to_vec();
    for _ in 0..iterations {
        let square = dot(&residual, &residual);
        let bent = curvature(&direction);
        let bend = dot(&direction, &bent);
        if square < 1e-10 || bend <= 0.0 {
            break;
        }
        solution.iter_mut().zip(&direction).for_each(|(part, direction)| *part += square / bend * direction);
        residual.iter_mut().zip(&bent).for_each(|(part, bent)| *part -= square / bend * bent);
        let kept = dot(&residual, &residual) / square;
        direction.iter_mut().zip(&residual).for_each(|(part, residual)| *part = residual + kept * *part);
    }
    let scale = (2.0 * limit / (dot(&solution, &curvature(&solution)).max(0.0) + 1e-8)).sqrt();
    solution.iter().map(|part| part * scale).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nn::Weights;
    use crate::testing::{assert_close, device, tensor};

    #[test]
    fn the_fisher_product_is_within_a_thousandth_of_the_exact_one() {
        let network = Weights::vector("w", &[0.5, 0.1, 1.5, -0.5], &device());
        let outputs = |network: &Weights| {
            let [w1, b, w2, log_std] =
                [0, 1, 2, 3].map(|index| network.values.clone().narrow(1, index, 1).unsqueeze::<3>());
            Tensor::cat(vec![(tensor::<3>([[[1.0], [-2.0]]]) * w1 + b).tanh() * w2, log_std.expand([1, 2, 1])], 2)
        };
        let found =
            fisher_product(&network, (DistributionKind::Gaussian, &outputs(&network)), outputs, &[1.0, -1.0, 0.5, 2.0]);
        let exact = [5.450802, -2.141077, 2.677851, 4.0];
        assert!(found.iter().zip(exact).all(|(found, exact)| (found / exact - 1.0).abs() < 1e-3), "{found:?}");
    }

    #[test]
    fn two_iterations_give_the_worked_step_and_no_gradient_gives_none() {
        let step = |gradient| natural_step(gradient, |x| vec![4.0 * x[0] + x[1], x[0] + 3.0 * x[1]], 2, 0.01);
        assert_close(tensor::<1>(&step(&[1.0, 2.0])[..]), &[0.011010, 0.077067]);
        assert_eq!(step(&[0.0, 0.0]), [0.0; 2]);
    }
}
