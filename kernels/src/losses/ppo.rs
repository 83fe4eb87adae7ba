//! PPO's loss from a policy's outputs: some thirty small tensor operations as one.

use std::f32::consts::TAU;

use burn::tensor::Tensor;

use super::row_loss::{RowLoss, map_rows};
use crate::runtime::scalar_math::scale;

/// PPO's clipped loss for each row, [M, B]. The inputs are the policy's outputs, the sampled actions, and rows that
/// begin with the behavior policy's log-probability and the advantage. Only the outputs get a gradient.
///
/// `loss = -min(ratio * advantage, clamp(ratio, 1 - clip, 1 + clip) * advantage) - entropy_weight * entropy`, where
/// `ratio = exp(log_prob - behavior_log_prob)`.
pub fn ppo_loss(inputs: [&Tensor<3>; 3], loss: PpoLoss) -> Option<Tensor<2>> {
    map_rows(loss, inputs, 256 * inputs[0].dims()[2])
}

/// The constants of [`ppo_loss`].
pub struct PpoLoss {
    /// Whether the outputs are logits. Otherwise they are a Gaussian's means and then its log standard deviations.
    pub is_categorical: bool,
    pub clip: f32,
    pub entropy_weight: f32,
    /// The log of the probability ratio is clamped to this size.
    pub max_log_ratio: f32,
}

/// What the rollout recorded of one step.
struct RolloutStep<'a> {
    sample: &'a [f32],
    behavior_log_prob: f32,
    advantage: f32,
}

/// The clipped surrogate objective, and its derivative in the log-probability.
struct Surrogate {
    objective: f32,
    grad_log_prob: f32,
}

impl PpoLoss {
    fn surrogate(&self, log_prob: f32, step: &RolloutStep<'_>) -> Surrogate {
        let log_ratio = log_prob - step.behavior_log_prob;
        let ratio = log_ratio.clamp(-self.max_log_ratio, self.max_log_ratio).exp();
        let unclipped = ratio * step.advantage;
        let clipped = ratio.clamp(1.0 - self.clip, 1.0 + self.clip) * step.advantage;
        if clipped < unclipped {
            return Surrogate { objective: clipped, grad_log_prob: 0.0 };
        }
        let is_clamped = log_ratio.abs() > self.max_log_ratio;
        Surrogate { objective: unclipped, grad_log_prob: if is_clamped { 0.0 } else { unclipped } }
    }

    #[inline(always)]
    fn categorical(&self, logits: &[f32], step: &RolloutStep<'_>, gradient: &mut [f32]) -> f32 {
        let max_logit = logits.iter().copied().fold(f32::MIN, f32::max);
        let log_sum_exp = max_logit + logits.iter().map(|logit| (logit - max_logit).exp()).sum::<f32>().ln();
        let log_probs = || logits.iter().map(|logit| logit - log_sum_exp);
        // The probabilities are kept in `gradient`, since each logit's gradient has its probability as a factor.
        let probabilities = &mut *gradient;
        for (probability, log_prob) in probabilities.iter_mut().zip(log_probs()) {
            *probability = log_prob.exp();
        }
        let entropy =
            -probabilities.iter().zip(log_probs()).map(|(probability, log_prob)| probability * log_prob).sum::<f32>();

        let action = step.sample[0] as usize;
        let Surrogate { objective, grad_log_prob } = self.surrogate(logits[action] - log_sum_exp, step);
        for (grad_logit, log_prob) in gradient.iter_mut().zip(log_probs()) {
            *grad_logit *= grad_log_prob + self.entropy_weight * (log_prob + entropy);
        }
        gradient[action] -= grad_log_prob;
        -objective - self.entropy_weight * entropy
    }

    #[inline(always)]
    fn gaussian(&self, outputs: &[f32], step: &RolloutStep<'_>, gradient: &mut [f32]) -> f32 {
        let sample = step.sample;
        let (means, log_stds) = outputs.split_at(sample.len());
        let (grad_means, grad_log_stds) = gradient.split_at_mut(sample.len());
        let log_normalizer = log_stds.iter().map(|log_std| log_std + 0.5 * TAU.ln()).sum::<f32>();
        // This loop leaves the gradient of the log-probability, which the chain rule then makes that of the loss.
        let mut sum_of_squares = 0.0;
        for (index, (grad_mean, grad_log_std)) in grad_means.iter_mut().zip(grad_log_stds.iter_mut()).enumerate() {
            let inverse_std = (-log_stds[index]).exp();
            let z_score = (sample[index] - means[index]) * inverse_std;
            *grad_mean = z_score * inverse_std;
            *grad_log_std = z_score * z_score - 1.0;
            sum_of_squares += z_score * z_score;
        }
        let log_prob = -0.5 * sum_of_squares - log_normalizer;
        let entropy = log_normalizer + 0.5 * sample.len() as f32;

        let Surrogate { objective, grad_log_prob } = self.surrogate(log_prob, step);
        scale(grad_means, -grad_log_prob);
        for grad_log_std in grad_log_stds {
            *grad_log_std = -grad_log_prob * *grad_log_std - self.entropy_weight;
        }
        -objective - self.entropy_weight * entropy
    }
}

impl RowLoss<3> for PpoLoss {
    #[inline(always)]
    fn loss_and_gradient(&self, inputs: [&[f32]; 3], gradient: &mut [f32], _: &mut Vec<f32>) -> f32 {
        let [outputs, sample, recorded] = inputs;
        let step = RolloutStep { sample, behavior_log_prob: recorded[0], advantage: recorded[1] };
        if self.is_categorical {
            self.categorical(outputs, &step, gradient)
        } else {
            self.gaussian(outputs, &step, gradient)
        }
    }
}
