//! PPO's loss from a policy's outputs: some thirty small tensor operations as one.

use std::f32::consts::TAU;

use burn::tensor::Tensor;

use super::row_loss::{RowLoss, over_rows};

/// Takes the outputs, the samples, and rows that begin with the acting policy's log-probability and the advantage.
pub fn ppo_loss(inputs: [&Tensor<3>; 3], loss: PpoLoss) -> Option<Tensor<2>> {
    over_rows(loss, inputs, 256 * inputs[0].dims()[2])
}

pub struct PpoLoss {
    /// The outputs are logits. Otherwise they are a Gaussian's means and then its log standard deviations.
    pub is_categorical: bool,
    pub clip: f32,
    pub entropy_weight: f32,
    /// The log of the probability ratio is clamped to this size.
    pub max_log_ratio: f32,
}

impl PpoLoss {
    /// The objective, and its slope in the log-probability.
    fn gain(&self, log_probability: f32, given: &[f32]) -> (f32, f32) {
        let log_ratio = log_probability - given[0];
        let ratio = log_ratio.clamp(-self.max_log_ratio, self.max_log_ratio).exp();
        let plain = ratio * given[1];
        let clipped = ratio.clamp(1.0 - self.clip, 1.0 + self.clip) * given[1];
        if clipped < plain {
            (clipped, 0.0)
        } else {
            (plain, if log_ratio.abs() > self.max_log_ratio { 0.0 } else { plain })
        }
    }
}

impl RowLoss<3> for PpoLoss {
    #[inline(always)]
    fn of_row(&self, [outputs, sample, given]: [&[f32]; 3], slopes: &mut [f32], _: &mut Vec<f32>) -> f32 {
        if self.is_categorical {
            let largest = outputs.iter().copied().fold(f32::MIN, f32::max);
            let normalizer = largest + outputs.iter().map(|logit| (logit - largest).exp()).sum::<f32>().ln();
            let logs = || outputs.iter().map(|logit| logit - normalizer);
            slopes.iter_mut().zip(logs()).for_each(|(share, log)| *share = log.exp());
            let chosen = sample[0] as usize;
            let entropy = -slopes.iter().zip(logs()).map(|(share, log)| share * log).sum::<f32>();
            let (gain, pull) = self.gain(outputs[chosen] - normalizer, given);
            slopes
                .iter_mut()
                .zip(logs())
                .for_each(|(share, log)| *share *= pull + self.entropy_weight * (log + entropy));
            slopes[chosen] -= pull;
            return -gain - self.entropy_weight * entropy;
        }
        let (means, log_stds) = outputs.split_at(sample.len());
        let (of_means, of_log_stds) = slopes.split_at_mut(sample.len());
        let mut squares = 0.0;
        let spread = log_stds.iter().map(|log_std| log_std + 0.5 * TAU.ln()).sum::<f32>();
        for (index, (of_mean, of_log_std)) in of_means.iter_mut().zip(of_log_stds.iter_mut()).enumerate() {
            let sharpness = (-log_stds[index]).exp();
            let score = (sample[index] - means[index]) * sharpness;
            (*of_mean, *of_log_std, squares) = (score * sharpness, score * score - 1.0, squares + score * score);
        }
        let (gain, pull) = self.gain(-0.5 * squares - spread, given);
        of_means.iter_mut().for_each(|slope| *slope *= -pull);
        of_log_stds.iter_mut().for_each(|slope| *slope = -pull * *slope - self.entropy_weight);
        -gain - self.entropy_weight * (spread + 0.5 * sample.len() as f32)
    }
}
