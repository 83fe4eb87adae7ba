//! TRPO: one step along the natural gradient, as long as a limit on the policy's KL divergence allows.
//!
//! From ["Trust Region Policy Optimization"](https://arxiv.org/abs/1502.05477) (Schulman, Levine, Abbeel, Jordan and
//! Moritz). With g the gradient of the surrogate objective mean(ρ A), and F the damped Fisher matrix:
//!
//! ```text
//! direction   x  = F⁻¹ g                           `conjugate_gradient`
//! full step   Δθ = x √(2 limit / xᵀ F x)           `natural_step`
//! step        the longest 0.8^k Δθ that keeps to the limit and does not lower the objective
//! ```

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::factored::Factored;
use super::minibatches::Minibatch;
use super::ppo_loss::ratio;
use super::stochastic::Stochastic;
use crate::base::settings::{not_negative, positive};
use crate::base::{to_device, to_host, to_scalar};
use crate::nn::Network;
use crate::optim::gradients_of;

/// How far weights are moved, either way, to see how the outputs change.
const FINITE_DIFFERENCE: f32 = 0.01;
/// Each try of the line search shortens the step by this factor.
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

    /// Takes TRPO's step. It leaves the policy as it is if no step both gains and keeps to the limit.
    pub fn step(&self, policy: &mut Stochastic, batch: &Minibatch) {
        let distribution = &policy.distribution.clone();
        let outputs = |policy: &Stochastic| policy.outputs_in_parts(&batch.observation);
        let surrogate = |outputs| (ratio(distribution, outputs, batch) * batch.advantages()).mean();
        let old_outputs = outputs(policy);
        let kl_limit = self.kl * if self.per_dimension { batch.samples.dims()[2] as f32 } else { 1.0 };

        let (gradient, (old_surrogate, ())) = gradients_of(policy, |policy| (surrogate(outputs(policy)), ()));
        let damped_fisher_product = |direction: &[f32]| {
            let product = fisher_vector_product(policy, distribution, &old_outputs, outputs, direction);
            product.iter().zip(direction).map(|(product, direction)| product + self.damping * direction).collect()
        };
        let full_step = natural_step(&flatten(gradient), damped_fisher_product, self.iterations, kl_limit);

        let old_surrogate = to_scalar(old_surrogate);
        for backtracks in 0..self.backtracks as i32 {
            let candidate = moved(policy, &full_step, BACKTRACK.powi(backtracks));
            let new_outputs = outputs(&candidate);
            let gains = to_scalar(surrogate(new_outputs.clone())) >= old_surrogate;
            let kl = || to_scalar(distribution.kl_divergence(old_outputs.clone(), new_outputs).mean());
            if gains && kl() <= kl_limit {
                *policy = candidate;
                return;
            }
        }
    }
}

fn flatten(blocks: Vec<Tensor<2>>) -> Vec<f32> {
    blocks.into_iter().flat_map(to_host).collect()
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>() as f32
}

/// A copy of the `network` with `scale` times the flattened `direction` added to its weights.
fn moved<N: Network>(network: &N, mut direction: &[f32], scale: f32) -> N {
    network.map(|weights| {
        let block = direction.split_off(..weights.shape().num_elements()).unwrap_or_default();
        let change = block.iter().map(|element| element * scale).collect();
        weights.clone() + to_device(change, weights.dims(), &weights.device())
    })
}

/// The mean KL divergence's Hessian in the weights, times a `direction`. How the outputs change along that direction
/// is a central difference, so that this works for any network with first derivatives alone.
fn fisher_vector_product<N: Network>(
    network: &N,
    distribution: &Factored,
    old_outputs: &Tensor<3>,
    outputs: impl Fn(&N) -> Tensor<3>,
    direction: &[f32],
) -> Vec<f32> {
    let scale = FINITE_DIFFERENCE / dot(direction, direction).sqrt().max(1e-20);
    let ahead = outputs(&moved(network, direction, scale));
    let behind = outputs(&moved(network, direction, -scale));
    let output_change = (ahead - behind) / (2.0 * scale);
    let batch_size = old_outputs.dims()[1] as f32;
    let output_gradient = distribution.kl_hessian_product(old_outputs.clone(), output_change) / batch_size;
    let (product, _) = gradients_of(network, |network| ((outputs(network) * output_gradient).sum(), ()));
    flatten(product)
}

/// The natural gradient, scaled so that the quadratic estimate of its KL divergence is `kl_limit`.
fn natural_step(
    gradient: &[f32],
    fisher_product: impl Fn(&[f32]) -> Vec<f32>,
    iterations: usize,
    kl_limit: f32,
) -> Vec<f32> {
    let direction = conjugate_gradient(&fisher_product, gradient, iterations);
    let curvature = dot(&direction, &fisher_product(&direction)).max(0.0);
    let scale = (2.0 * kl_limit / (curvature + 1e-8)).sqrt();
    direction.iter().map(|element| element * scale).collect()
}

/// Approximates the x for which `matrix_product(x)` is `target`.
fn conjugate_gradient(matrix_product: impl Fn(&[f32]) -> Vec<f32>, target: &[f32], iterations: usize) -> Vec<f32> {
    let mut solution = vec![0.0; target.len()];
    let mut residual = target.to_vec();
    let mut direction = target.to_vec();
    for _ in 0..iterations {
        let squared_residual = dot(&residual, &residual);
        let product = matrix_product(&direction);
        let curvature = dot(&direction, &product);
        if squared_residual < 1e-10 || curvature <= 0.0 {
            break;
        }
        let alpha = squared_residual / curvature;
        for (solution, direction) in solution.iter_mut().zip(&direction) {
            *solution += alpha * direction;
        }
        for (residual, product) in residual.iter_mut().zip(&product) {
            *residual -= alpha * product;
        }
        let beta = dot(&residual, &residual) / squared_residual;
        for (direction, residual) in direction.iter_mut().zip(&residual) {
            *direction = residual + beta * *direction;
        }
    }
    solution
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
        let actual = fisher_vector_product(
            &network,
            &Factored { choices: [].into(), amounts: 1 },
            &outputs(&network),
            outputs,
            &[1.0, -1.0, 0.5, 2.0],
        );
        let exact = [5.450802, -2.141077, 2.677851, 4.0];
        assert!(actual.iter().zip(exact).all(|(actual, exact)| (actual / exact - 1.0).abs() < 1e-3), "{actual:?}");
    }

    #[test]
    fn two_iterations_give_the_worked_step_and_no_gradient_gives_none() {
        let step = |gradient| natural_step(gradient, |x| vec![4.0 * x[0] + x[1], x[0] + 3.0 * x[1]], 2, 0.01);
        assert_close(tensor::<1>(&step(&[1.0, 2.0])[..]), &[0.011010, 0.077067]);
        assert_eq!(step(&[0.0, 0.0]), [0.0; 2]);
    }
}
