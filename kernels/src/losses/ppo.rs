//! PPO's loss from a policy's outputs: some thirty small tensor operations as one.

use std::f32::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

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
    /// The number of values of each choice. The outputs have those logits first, and a sample those indices. Any other
    /// outputs are a Gaussian's means and then its log standard deviations.
    pub choices: Arc<[usize]>,
    pub clip: f32,
    pub entropy_weight: f32,
    /// The log of the probability ratio is clamped to this size.
    pub max_log_ratio: f32,
}

/// The clipped surrogate objective, and its derivative in the log-probability.
struct Surrogate {
    objective: f32,
    grad_log_prob: f32,
}

impl PpoLoss {
    fn surrogate(&self, log_ratio: f32, advantage: f32) -> Surrogate {
        let ratio = log_ratio.clamp(-self.max_log_ratio, self.max_log_ratio).exp();
        let unclipped = ratio * advantage;
        let clipped = ratio.clamp(1.0 - self.clip, 1.0 + self.clip) * advantage;
        if clipped < unclipped {
            return Surrogate { objective: clipped, grad_log_prob: 0.0 };
        }
        let is_clamped = log_ratio.abs() > self.max_log_ratio;
        Surrogate { objective: unclipped, grad_log_prob: if is_clamped { 0.0 } else { unclipped } }
    }

    /// Where each choice's logits lie among the outputs.
    fn logit_ranges(&self) -> impl Iterator<Item = Range<usize>> {
        self.choices.iter().scan(0, |end, &count| {
            *end += count;
            Some(*end - count..*end)
        })
    }
}

/// Writes the probabilities of one choice's values, and returns the logits' log-sum-exp and the entropy.
#[inline(always)]
fn categorical(logits: &[f32], probabilities: &mut [f32]) -> [f32; 2] {
    let max_logit = logits.iter().copied().fold(f32::MIN, f32::max);
    let log_sum_exp = max_logit + logits.iter().map(|logit| (logit - max_logit).exp()).sum::<f32>().ln();
    let mut entropy = 0.0;
    for (probability, logit) in probabilities.iter_mut().zip(logits) {
        *probability = (logit - log_sum_exp).exp();
        entropy -= *probability * (logit - log_sum_exp);
    }
    [log_sum_exp, entropy]
}

/// Writes the gradient of a Gaussian sample's log-probability, and returns that log-probability and the entropy.
#[inline(always)]
fn gaussian(outputs: &[f32], sample: &[f32], gradient: &mut [f32]) -> [f32; 2] {
    let (means, log_stds) = outputs.split_at(sample.len());
    let (grad_means, grad_log_stds) = gradient.split_at_mut(sample.len());
    let log_normalizer = log_stds.iter().map(|log_std| log_std + 0.5 * TAU.ln()).sum::<f32>();
    let mut sum_of_squares = 0.0;
    for (index, (grad_mean, grad_log_std)) in grad_means.iter_mut().zip(grad_log_stds).enumerate() {
        let inverse_std = (-log_stds[index]).exp();
        let z_score = (sample[index] - means[index]) * inverse_std;
        *grad_mean = z_score * inverse_std;
        *grad_log_std = z_score * z_score - 1.0;
        sum_of_squares += z_score * z_score;
    }
    [-0.5 * sum_of_squares - log_normalizer, log_normalizer + 0.5 * sample.len() as f32]
}

impl RowLoss<3> for PpoLoss {
    #[inline(always)]
    fn loss_and_gradient(&self, inputs: [&[f32]; 3], gradient: &mut [f32], scratch: &mut Vec<f32>) -> f32 {
        let [outputs, sample, recorded] = inputs;
        let (indices, amounts) = sample.split_at(self.choices.len());
        let (logits, gaussian_outputs) = outputs.split_at(outputs.len() - 2 * amounts.len());
        let (grad_logits, grad_gaussian) = gradient.split_at_mut(logits.len());

        // The parts are independent, so their log-probabilities and their entropies add.
        let [mut log_prob, mut entropy] = gaussian(gaussian_outputs, amounts, grad_gaussian);
        scratch.clear();
        for (range, &index) in self.logit_ranges().zip(indices) {
            // The probabilities are kept in the gradient, since each logit's gradient has its own as a factor.
            let [log_sum_exp, own_entropy] = categorical(&logits[range.clone()], &mut grad_logits[range.clone()]);
            log_prob += logits[range][index as usize] - log_sum_exp;
            entropy += own_entropy;
            scratch.extend([log_sum_exp, own_entropy]);
        }

        let Surrogate { objective, grad_log_prob } = self.surrogate(log_prob - recorded[0], recorded[1]);
        for ((range, &index), &[log_sum_exp, own_entropy]) in
            self.logit_ranges().zip(indices).zip(scratch.as_chunks().0)
        {
            for (grad_logit, logit) in grad_logits[range.clone()].iter_mut().zip(&logits[range.clone()]) {
                *grad_logit *= grad_log_prob + self.entropy_weight * (logit - log_sum_exp + own_entropy);
            }
            grad_logits[range][index as usize] -= grad_log_prob;
        }
        let (grad_means, grad_log_stds) = grad_gaussian.split_at_mut(amounts.len());
        scale(grad_means, -grad_log_prob);
        for grad_log_std in grad_log_stds {
            *grad_log_std = -grad_log_prob * *grad_log_std - self.entropy_weight;
        }
        -objective - self.entropy_weight * entropy
    }
}
