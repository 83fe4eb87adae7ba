//! The distribution over actions that a policy's outputs describe: its log-probabilities, entropy and KL divergence.
//!
//! Outputs are [1, B, P] and results are [1, B].

use std::f32::consts::TAU;

use burn::tensor::{Tensor, activation};

use crate::nn::Array;

/// The fused softmax gives a forbidden action about 1e-13, which its own log-probability would turn into a huge entropy.
const MIN_LOG_PROB: f32 = -1e3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DistributionKind {
    /// Outputs are logits, and a sample is an index.
    Categorical,
    /// Outputs are the means and then the log standard deviations. Results are summed over the action's dimensions.
    Gaussian,
}

fn halves(outputs: Tensor<3>) -> [Tensor<3>; 2] {
    let width = outputs.dims()[2] / 2;
    [0, width].map(|start| outputs.clone().narrow(2, start, width))
}

fn sum_last(terms: Tensor<3>) -> Tensor<2> {
    terms.sum_dim(2).squeeze_dim(2)
}

impl DistributionKind {
    pub fn log_prob(self, outputs: Tensor<3>, samples: Tensor<3>) -> Tensor<2> {
        match self {
            Self::Categorical => activation::log_softmax(outputs, 2).gather(2, samples.int()).squeeze_dim(2),
            Self::Gaussian => {
                let [mean, log_std] = halves(outputs);
                let z_score = (samples - mean) / log_std.clone().exp();
                sum_last((z_score.square() + TAU.ln()) * -0.5 - log_std)
            }
        }
    }

    pub fn entropy(self, outputs: Tensor<3>) -> Tensor<2> {
        match self {
            Self::Categorical => {
                let log_probs = activation::log_softmax(outputs.clone(), 2).clamp_min(MIN_LOG_PROB);
                -sum_last(log_probs * outputs.softmax(2))
            }
            Self::Gaussian => {
                let [_, log_std] = halves(outputs);
                sum_last(log_std + 0.5 * (TAU.ln() + 1.0))
            }
        }
    }

    /// KL(old || new).
    pub fn kl_divergence(self, old: Tensor<3>, new: Tensor<3>) -> Tensor<2> {
        match self {
            Self::Categorical => {
                let old_log_probs = activation::log_softmax(old.clone(), 2);
                let new_log_probs = activation::log_softmax(new, 2);
                sum_last((old_log_probs - new_log_probs) * old.softmax(2))
            }
            Self::Gaussian => {
                let [old_mean, old_log_std] = halves(old);
                let [new_mean, new_log_std] = halves(new);
                let log_std_ratio = old_log_std - new_log_std.clone();
                let z_score = (old_mean - new_mean) / new_log_std.exp();
                sum_last(((log_std_ratio.clone() * 2.0).exp() + z_score.square() - 1.0) * 0.5 - log_std_ratio)
            }
        }
    }

    /// The KL divergence's Hessian in the outputs, times a `change` in them. The result has the outputs' shape.
    pub fn kl_hessian_product(self, outputs: Tensor<3>, change: Tensor<3>) -> Tensor<3> {
        match self {
            Self::Categorical => {
                let probabilities = outputs.softmax(2);
                probabilities.clone() * (change.clone() - (change * probabilities).sum_dim(2))
            }
            Self::Gaussian => {
                let [_, log_std] = halves(outputs);
                let [mean_change, log_std_change] = halves(change);
                Tensor::cat(vec![mean_change / (log_std * 2.0).exp(), log_std_change * 2.0], 2)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::to_host;
    use crate::testing::{assert_close, gradient, tensor};

    #[test]
    fn a_gaussian_matches_the_worked_numbers() {
        let outputs = || tensor([[[0.0, 0.0, -0.5, -0.5]]]);
        assert_close(DistributionKind::Gaussian.log_prob(outputs(), tensor([[[0.5, -1.0]]])), &[-2.536803]);
        assert_close(DistributionKind::Gaussian.entropy(outputs()), &[1.837877]);
    }

    #[test]
    fn the_curvature_is_how_the_divergences_gradient_grows() {
        let outputs = tensor::<3>([[[0.3, -1.0, 0.2, -0.5]]]);
        let change = tensor::<3>([[[1.0, -2.0, 0.5, 0.7]]]);
        for distribution in [DistributionKind::Categorical, DistributionKind::Gaussian] {
            let gradient_at = |step: f32| {
                gradient(outputs.clone() + change.clone() * step, |new| {
                    distribution.kl_divergence(outputs.clone(), new)
                })
            };
            let gap = (gradient_at(0.005) - gradient_at(-0.005)) / 0.01
                - distribution.kl_hessian_product(outputs.clone(), change.clone());
            assert!(to_host(gap).iter().all(|gap| gap.abs() < 2e-3), "{distribution:?}");
            assert_close(distribution.kl_divergence(outputs.clone(), outputs.clone()), &[0.0]);
        }
    }
}
