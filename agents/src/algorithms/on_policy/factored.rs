//! The distribution over an action with several parts: a categorical for each choice, and a Gaussian for all amounts.
//!
//! The parts are independent given the state, so their log-probabilities, entropies and divergences add. Outputs hold
//! each choice's logits and then the Gaussian's, and a sample each choice's index and then the amounts.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::action_distribution::DistributionKind;

#[derive(Debug, Clone)]
pub struct Factored {
    /// The number of values of each choice.
    pub choices: Arc<[usize]>,
    pub amounts: usize,
}

/// One part's distribution, and the `(start, width)` of its share of the outputs and of a sample.
struct Part {
    kind: DistributionKind,
    outputs: (usize, usize),
    sample: (usize, usize),
}

fn columns(tensor: &Tensor<3>, (start, width): (usize, usize)) -> Tensor<3> {
    if width == tensor.dims()[2] { tensor.clone() } else { tensor.clone().narrow(2, start, width) }
}

impl Factored {
    /// The number of all choices' logits.
    pub fn logits(&self) -> usize {
        self.choices.iter().sum()
    }

    fn parts(&self) -> impl Iterator<Item = Part> {
        let mut end = 0;
        let categorical = move |(index, &count): (usize, &usize)| {
            end += count;
            Part { kind: DistributionKind::Categorical, outputs: (end - count, count), sample: (index, 1) }
        };
        let gaussian = (self.amounts > 0).then(|| Part {
            kind: DistributionKind::Gaussian,
            outputs: (self.logits(), 2 * self.amounts),
            sample: (self.choices.len(), self.amounts),
        });
        self.choices.iter().enumerate().map(categorical).chain(gaussian)
    }

    fn sum(&self, term: impl Fn(Part) -> Tensor<2>) -> Tensor<2> {
        self.parts().map(term).reduce(|sum, term| sum + term).expect("an action has an element")
    }

    pub fn log_prob(&self, outputs: Tensor<3>, samples: Tensor<3>) -> Tensor<2> {
        self.sum(|part| part.kind.log_prob(columns(&outputs, part.outputs), columns(&samples, part.sample)))
    }

    pub fn entropy(&self, outputs: Tensor<3>) -> Tensor<2> {
        self.sum(|part| part.kind.entropy(columns(&outputs, part.outputs)))
    }

    /// KL(old || new).
    pub fn kl_divergence(&self, old: Tensor<3>, new: Tensor<3>) -> Tensor<2> {
        self.sum(|part| part.kind.kl_divergence(columns(&old, part.outputs), columns(&new, part.outputs)))
    }

    /// See [`DistributionKind::kl_hessian_product`].
    pub fn kl_hessian_product(&self, outputs: Tensor<3>, change: Tensor<3>) -> Tensor<3> {
        let product =
            |part: Part| part.kind.kl_hessian_product(columns(&outputs, part.outputs), columns(&change, part.outputs));
        Tensor::cat(self.parts().map(product).collect(), 2)
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::nn::masked;
    use crate::testing::{assert_close, gradient, tensor};

    pub fn factored(choices: &[usize], amounts: usize) -> Factored {
        Factored { choices: choices.into(), amounts }
    }

    #[test]
    fn dials_bits_and_a_mix_match_the_worked_numbers() {
        let cases: [(_, &[f32], &[f32], _); 3] = [
            (factored(&[3, 2], 0), &[0.0, 1.0, 2.0, 1.0, -1.0], &[2.0, 1.0], [-2.534534, 1.197729]),
            // A bit is a choice of two, and a Bernoulli's logit is the second logit less the first.
            (factored(&[2, 2, 2], 0), &[0.0, 0.0, 0.0, 2.0, 0.0, -1.0], &[1.0, 0.0, 1.0], [-4.133337, 1.640684]),
            (factored(&[3], 1), &[0.0, 1.0, 2.0, 0.2, 0.5f32.ln()], &[2.0, 0.5], [-0.813397, 1.558187]),
        ];
        for (distribution, outputs, sample, [log_prob, entropy]) in cases {
            let [outputs, sample] = [outputs, sample].map(|row| tensor::<1>(row).unsqueeze::<3>());
            assert_close(distribution.log_prob(outputs.clone(), sample), &[log_prob]);
            assert_close(distribution.entropy(outputs), &[entropy]);
        }
    }

    #[test]
    fn a_forbidden_action_has_no_probability_entropy_or_gradient() {
        let distribution = factored(&[4], 0);
        let logits = || tensor::<3>([[[1.0, 2.0, 3.0, 4.0]]]);
        let outputs = |logits| masked(logits, tensor([[[1.0, 0.0, 1.0, 0.0]]]));
        let log_prob = |logits| distribution.log_prob(outputs(logits), tensor([[[2.0]]]));
        assert_close(log_prob(logits()), &[-0.126928]);
        assert_close(gradient(logits(), log_prob), &[-0.119203, 0.0, 0.119203, 0.0]);
        assert_close(distribution.entropy(outputs(logits())), &[0.365334]);
    }
}
