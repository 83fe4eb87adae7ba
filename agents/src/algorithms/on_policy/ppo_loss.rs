//! PPO's objective: an action's advantage times how much likelier it has become, with no gain past a clip.

use burn::tensor::Tensor;
use covey_kernels::PpoLoss;

use super::action_distribution::DistributionKind;
use super::minibatches::Minibatch;

/// Keeps the ratio finite, whatever log-probability a client reported.
pub const MAX_LOG_RATIO: f32 = 20.0;

/// The mean over rows, less the weighted entropy.
pub fn loss(
    distribution: DistributionKind,
    outputs: Tensor<3>,
    batch: &Minibatch,
    clip: f32,
    entropy_weight: f32,
) -> Tensor<1> {
    let is_categorical = distribution == DistributionKind::Categorical;
    let fused = PpoLoss { is_categorical, clip, entropy_weight, max_log_ratio: MAX_LOG_RATIO };
    covey_kernels::ppo_loss([&outputs, &batch.samples, &batch.given], fused)
        .unwrap_or_else(|| compose(distribution, outputs, batch, clip, entropy_weight))
        .mean()
}

pub fn ratio(distribution: DistributionKind, outputs: Tensor<3>, batch: &Minibatch) -> Tensor<2> {
    let log_ratio = distribution.log_prob(outputs, batch.samples.clone()) - batch.behavior_log_probs();
    log_ratio.clamp(-MAX_LOG_RATIO, MAX_LOG_RATIO).exp()
}

fn compose(
    distribution: DistributionKind,
    outputs: Tensor<3>,
    batch: &Minibatch,
    clip: f32,
    entropy_weight: f32,
) -> Tensor<2> {
    let ratio = ratio(distribution, outputs.clone(), batch);
    let gain = (ratio.clone() * batch.advantages()).min_pair(ratio.clamp(1.0 - clip, 1.0 + clip) * batch.advantages());
    -gain - distribution.entropy(outputs) * entropy_weight
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::{to_device, to_host};
    use crate::nn::Inputs;
    use crate::testing::{assert_close, device, gradient, random, tensor};

    fn rows(samples: Tensor<3>, given: Tensor<3>) -> Minibatch {
        Minibatch { observation: Inputs { vector: None, images: Vec::new() }, targets: given.clone(), samples, given }
    }

    #[test]
    fn the_clip_ends_a_gain_and_never_a_loss() {
        for (ratio, advantage, objective, slope) in
            [(1.5f32, 2.0, 2.4, 0.0), (0.5, -1.0, -0.8, 0.0), (1.5, -1.0, -1.5, 0.75)]
        {
            let batch = rows(tensor([[[0.0]]]), tensor([[[(0.5 / ratio).ln(), advantage, 0.0]]]));
            let of = |logits| loss(DistributionKind::Categorical, logits, &batch, 0.2, 0.0);
            assert_close(of(tensor([[[0.0, 0.0]]])), &[-objective]);
            assert_close(gradient(tensor([[[0.0, 0.0]]]), of), &[slope, -slope]);
        }
    }

    #[test]
    fn the_kernel_agrees_with_plain_tensors() {
        let mut random = random();
        let mut normals = |width: usize| to_device(random.normals(40 * width), [1, 40, width], &device());
        for (distribution, samples) in [
            (DistributionKind::Categorical, (normals(1).abs() * 2.0).floor().clamp(0.0, 5.0)),
            (DistributionKind::Gaussian, normals(3)),
        ] {
            let outputs = normals(6) * 0.5;
            let near = distribution.log_prob(outputs.clone(), samples.clone()).unsqueeze_dim(2) + normals(1) * 0.3;
            let batch = rows(samples, Tensor::cat(vec![near, normals(2)], 2));
            let plain = |outputs| compose(distribution, outputs, &batch, 0.2, 0.1).mean() * 40.0;
            let fused = |outputs| loss(distribution, outputs, &batch, 0.2, 0.1) * 40.0;
            assert_close(fused(outputs.clone()), &to_host(plain(outputs.clone())));
            assert_close(gradient(outputs.clone(), fused), &to_host(gradient(outputs, plain)));
        }
    }
}
