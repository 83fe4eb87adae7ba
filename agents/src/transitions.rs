//! A sampled batch as tensors.

use burn::tensor::Tensor;
use covey_proto::Batch;

use crate::algorithm::Task;
use crate::network::{Inputs, to_device};

/// Everything but the action, whose form depends on the skeleton. Per-row tensors are [1, B].
pub struct Transitions {
    pub observation: Inputs,
    pub next_observation: Inputs,
    pub reward: Tensor<2>,
    /// Gamma to the number of steps spanned; 0 after a terminal state.
    pub discount: Tensor<2>,
    /// Importance weights, if the rows were drawn by priority.
    pub weight: Option<Tensor<2>>,
}

impl Transitions {
    pub fn new(batch: &Batch, task: &Task) -> Self {
        let per_row = |values| to_device(values, [1, batch.rows()], &task.device);
        Self {
            observation: task.observations.inputs(batch.observation(), batch.rows(), &task.device),
            next_observation: task.observations.inputs(batch.next_observation(), batch.rows(), &task.device),
            reward: per_row(batch.reward()),
            discount: per_row(batch.discount()),
            weight: batch.weights.clone().map(per_row),
        }
    }

    /// r + discount * `next_value`, [1, B].
    pub fn bootstrap(&self, next_value: Tensor<2>) -> Tensor<2> {
        self.reward.clone() + self.discount.clone() * next_value
    }

    /// The mean of `losses` [any, rows], each counted by its row's importance weight.
    /// `losses` may hold the rows in equal groups, [groups, B / groups].
    pub fn weighted_mean(&self, losses: Tensor<2>) -> Tensor<1> {
        let [_, rows] = losses.dims();
        match &self.weight {
            Some(weight) => (losses * weight.clone().reshape([-1, rows as i32])).mean(),
            None => losses.mean(),
        }
    }
}
