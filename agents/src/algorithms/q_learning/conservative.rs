//! The conservative penalty, which lowers the values of the actions that a dataset does not show.
//!
//! From "Conservative Q-Learning for Offline Reinforcement Learning" (Kumar, Zhou, Tucker and Levine):
//!
//! ```text
//! penalty   α T² (log Σ_b exp(Q(s, b) / T) - Q(s, a) / T)
//! ```
//!
//! The sum is over the actions that s allows, and a is the replayed one. The paper has T = 1. With rewards in other
//! units, a T in those units gives the same update.

use burn::tensor::{Int, Tensor};
use covey_proto::Invalid;
use serde::Deserialize;

use super::branches::Branches;
use crate::base::settings::{not_negative, positive};
use crate::nn::Inputs;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Conservative {
    alpha: f32,
    temperature: f32,
}

impl Default for Conservative {
    fn default() -> Self {
        Self { alpha: 0.0, temperature: 1.0 }
    }
}

impl Conservative {
    pub fn check(&self) -> Result<(), Invalid> {
        not_negative("conservative.alpha", self.alpha)?;
        positive("conservative.temperature", self.temperature)
    }

    /// The penalty for a batch, if it has one. In imitation it has, since it makes the replayed action the greedy one.
    pub fn for_batch(self, is_for_imitation: bool) -> Option<Self> {
        let alpha = if is_for_imitation { self.alpha.max(1.0) } else { self.alpha };
        (alpha > 0.0).then_some(Self { alpha, ..self })
    }

    /// Each transition's penalty [M, B], as a mean over its branches. `q` is [M, B, A] and `action` is [1 or M, B, D].
    pub fn penalty(self, q: Tensor<3>, observation: &Inputs, action: Tensor<3, Int>, branches: &Branches) -> Tensor<2> {
        let logits = observation.masked(q / self.temperature);
        let replayed: Tensor<2> = branches.gather(logits.clone().unsqueeze_dim(3), action).squeeze_dim(2);
        let soft_maxima = branches.spans().map(|(start, size)| log_sum_exp(logits.clone().narrow(2, start, size)));
        let gaps = Tensor::cat(soft_maxima.collect(), 2).flatten(1, 2) - replayed;
        branches.by_transition(gaps, |gaps| gaps.mean_dim(2)) * (self.alpha * self.temperature.powi(2))
    }
}

/// Reduces the last axis to a length of 1.
fn log_sum_exp(logits: Tensor<3>) -> Tensor<3> {
    let largest = logits.clone().inner().max_dim(2);
    (logits - largest.clone()).exp().sum_dim(2).log() + largest
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, gradient, tensor};

    #[test]
    fn the_penalty_matches_the_worked_numbers_in_any_units_under_a_mask_and_with_branches() {
        let penalty = |temperature: f32, q: Tensor<3>, allowed: Option<Tensor<3>>, sizes: &[usize]| {
            let action = Tensor::<3>::zeros([1, 1, sizes.len()], &q.device().inner()).int();
            let observation = Inputs { allowed, ..Inputs::default() };
            Conservative { alpha: 2.0, temperature }.penalty(q, &observation, action, &Branches::new(&sizes.into()))
        };
        // log(e + e² + e⁴) is 4.169846, and the softmax is 0.042010, 0.114195 and 0.843795.
        let q = tensor([[[1.0, 2.0, 4.0]]]);
        assert_close(penalty(1.0, q.clone(), None, &[3]), &[6.339692]);
        assert_close(gradient(q.clone(), |q| penalty(1.0, q, None, &[3])), &[-1.91598, 0.22839, 1.68759]);
        assert_close(penalty(10.0, q.clone() * 10.0, None, &[3]), &[633.9692]);
        // Without the last action, the sum's logarithm is 2.313262.
        assert_close(penalty(1.0, q.clone(), Some(tensor([[[1.0, 1.0, 0.0]]])), &[3]), &[2.626523]);
        assert_close(penalty(1.0, q, None, &[2, 1]), &[1.313262]);
    }
}
