//! A sampled batch as tensors.

use std::sync::Arc;

use burn::tensor::Tensor;
use covey_proto::Batch;

use super::rollouts::Rollout;
use super::spec::AgentSpec;
use crate::base::to_device;
use crate::nn::Inputs;

/// One update's rows, on the learner's device. Per-row tensors are [1, B].
#[derive(Clone)]
pub struct Transitions {
    pub(crate) observation: Inputs,
    pub(crate) next_observation: Inputs,
    /// [1, B, A] in [-1, 1], or [1, B, 1] with the index of a choice.
    pub(crate) action: Tensor<3>,
    pub(crate) reward: Tensor<2>,
    /// Gamma to the number of steps spanned; 0 after a terminal state.
    pub(crate) discount: Tensor<2>,
    /// Importance weights, if the rows were drawn by priority.
    pub(crate) weight: Option<Tensor<2>>,
    /// If the rows are a round of fresh steps in order.
    pub(crate) rollout: Option<Arc<Rollout>>,
    pub keys: Vec<u64>,
}

impl Transitions {
    pub(crate) fn new(batch: &Batch, spec: &AgentSpec) -> Self {
        let per_row = |values| to_device(values, [1, batch.rows()], &spec.device);
        let action = spec.actions.inputs(batch.action());
        let width = action.len() / batch.rows();
        Self {
            observation: spec.observations.inputs(batch.observation(), batch.rows(), &spec.device),
            next_observation: spec.observations.inputs(batch.next_observation(), batch.rows(), &spec.device),
            action: to_device(action, [1, batch.rows(), width], &spec.device),
            reward: per_row(batch.reward().into_iter().map(|reward| spec.settings.reward.of(reward)).collect()),
            discount: per_row(batch.discount()),
            weight: batch.weights.clone().map(per_row),
            rollout: Rollout::new(batch, spec).map(Arc::new),
            keys: batch.keys(),
        }
    }

    pub(crate) fn batch_size(&self) -> usize {
        self.reward.dims()[1]
    }

    /// Some of the rows, without leaving the device.
    pub(crate) fn narrow(&self, start: usize, rows: usize) -> Self {
        Self {
            observation: self.observation.narrow(start, rows),
            next_observation: self.next_observation.narrow(start, rows),
            action: self.action.clone().narrow(1, start, rows),
            reward: self.reward.clone().narrow(1, start, rows),
            discount: self.discount.clone().narrow(1, start, rows),
            weight: self.weight.clone().map(|weight| weight.narrow(1, start, rows)),
            rollout: self.rollout.clone().filter(|_| rows == self.batch_size()),
            keys: self.keys[start..][..rows].to_vec(),
        }
    }

    /// r + discount * `next_value`, [1, B].
    pub(crate) fn bootstrap(&self, next_value: Tensor<2>) -> Tensor<2> {
        self.reward.clone() + self.discount.clone() * next_value
    }

    /// The mean of `losses` [any, rows], each counted by its row's importance weight.
    /// `losses` may hold the rows in equal groups, [groups, B / groups].
    pub(crate) fn weighted_mean(&self, losses: Tensor<2>) -> Tensor<1> {
        let [_, rows] = losses.dims();
        match &self.weight {
            Some(weight) => (losses * weight.clone().reshape([-1, rows as i32])).mean(),
            None => losses.mean(),
        }
    }
}
