//! What a stochastic policy's outputs say of an action. Outputs are [1, B, P] and results [1, B].

use std::f32::consts::TAU;

use burn::tensor::{Tensor, activation};

use crate::nn::Array;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DistributionKind {
    /// Outputs are logits, and a sample is an index.
    Categorical,
    /// Outputs are the means and then the log deviations. Dimensions are summed over.
    Gaussian,
}

fn halves(outputs: Tensor<3>) -> [Tensor<3>; 2] {
    let width = outputs.dims()[2] / 2;
    [0, width].map(|start| outputs.clone().narrow(2, start, width))
}

fn total(terms: Tensor<3>) -> Tensor<2> {
    terms.sum_dim(2).squeeze_dim(2)
}

impl DistributionKind {
    pub fn log_prob(self, outputs: Tensor<3>, samples: Tensor<3>) -> Tensor<2> {
        if self == Self::Categorical {
            return activation::log_softmax(outputs, 2).gather(2, samples.int()).squeeze_dim(2);
        }
        let [mean, log_std] = halves(outputs);
        total((((samples - mean) / log_std.clone().exp()).square() + TAU.ln()) * -0.5 - log_std)
    }

    pub fn entropy(self, outputs: Tensor<3>) -> Tensor<2> {
        match self {
            Self::Categorical => -total(activation::log_softmax(outputs.clone(), 2) * outputs.softmax(2)),
            Self::Gaussian => total(halves(outputs)[1].clone() + 0.5 * (TAU.ln() + 1.0)),
        }
    }

    /// KL(old || new).
    pub fn divergence(self, old: Tensor<3>, new: Tensor<3>) -> Tensor<2> {
        if self == Self::Categorical {
            let [before, after] = [old.clone(), new].map(|logits| activation::log_softmax(logits, 2));
            return total((before - after) * old.softmax(2));
        }
        let [old_mean, old_log] = halves(old);
        let [mean, log] = halves(new);
        let shrink = old_log - log.clone();
        let distance = (old_mean - mean) / log.exp();
        total(((shrink.clone() * 2.0).exp() + distance.square() - 1.0) * 0.5 - shrink)
    }

    /// The divergence's second derivative in the outputs, times a `change` in them.
    pub fn curvature(self, outputs: Tensor<3>, change: Tensor<3>) -> Tensor<3> {
        if self == Self::Categorical {
            let shares = outputs.softmax(2);
            return shares.clone() * (change.clone() - (change * shares).sum_dim(2));
        }
        let [_, log_std] = halves(outputs);
        let [of_mean, of_log_std] = halves(change);
        Tensor::cat(vec![of_mean / (log_std * 2.0).exp(), of_log_std * 2.0], 2)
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
            let slope = |step: f32| {
                gradient(outputs.clone() + change.clone() * step, |new| distribution.divergence(outputs.clone(), new))
            };
            let gap = (slope(0.005) - slope(-0.005)) / 0.01 - distribution.curvature(outputs.clone(), change.clone());
            assert!(to_host(gap).iter().all(|gap| gap.abs() < 2e-3), "{distribution:?}");
            assert_close(distribution.divergence(outputs.clone(), outputs.clone()), &[0.0]);
        }
    }
}
