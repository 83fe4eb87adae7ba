//! A round's rows with all that is fixed for its gradient steps, and shuffled minibatches of them.

use std::ops::Range;

use burn::tensor::Tensor;

use super::advantage::standardize;
use crate::base::{Random, to_device};
use crate::data::rollouts::Rollout;
use crate::nn::Inputs;

pub struct RolloutBatch {
    pub observation: Inputs,
    pub rollout: Rollout,
    pub advantages: Vec<f32>,
    /// The critic's targets, of which every row has the same number.
    pub critic_targets: Vec<f32>,
    /// The actions' log-probabilities as the update began. Under a lag, that is not the policy that acted.
    pub start_log_probs: Vec<f32>,
    /// With memory, the most steps that stay together in their order when the rows are shuffled.
    pub sequence_length: Option<usize>,
}

/// Some rows of a [`RolloutBatch`] on the device. Each tensor is [1, B, any].
#[derive(Clone)]
pub struct Minibatch {
    pub observation: Inputs,
    /// Each choice's index, and then the amounts before they were clipped.
    pub samples: Tensor<3>,
    /// Three columns, which the fused loss reads as one tensor: the log-probability under the policy that acted, the
    /// advantage, and the log-probability as the update began.
    pub ppo_inputs: Tensor<3>,
    pub critic_targets: Tensor<3>,
}

impl RolloutBatch {
    /// All rows, in their order.
    pub fn whole(&self) -> Minibatch {
        let order: Vec<usize> = (0..self.advantages.len()).collect();
        self.in_order(&order, self.observation.clone(), &self.advantages)
    }

    /// One epoch, in equal minibatches of at most `max_size` rows. With `standardize_each`, each minibatch's
    /// advantages are standardized by themselves.
    pub fn minibatches(
        &self,
        max_size: usize,
        standardize_each: bool,
        random: &mut Random,
    ) -> impl Iterator<Item = Minibatch> + use<> {
        let rows = self.advantages.len();
        let count = rows.div_ceil(max_size);
        let first_row = move |minibatch: usize| minibatch * rows / count;

        let order = if count > 1 { self.shuffled(random) } else { (0..rows).collect() };
        let observation = if count > 1 { self.observation.select(&order) } else { self.observation.clone() };
        let mut advantages: Vec<f32> = order.iter().map(|&row| self.advantages[row]).collect();
        if standardize_each {
            for index in 0..count {
                standardize(&mut advantages[first_row(index)..first_row(index + 1)]);
            }
        }
        let shuffled = self.in_order(&order, observation, &advantages);
        (0..count).map(move |index| shuffled.narrow(first_row(index), first_row(index + 1) - first_row(index)))
    }

    fn shuffled(&self, random: &mut Random) -> Vec<usize> {
        let rows = self.advantages.len();
        let Some(length) = self.sequence_length else { return random.sample_without_replacement(rows, rows) };
        let cut = |run: Range<usize>| run.clone().step_by(length).map(move |start| start..run.end.min(start + length));
        let sequences: Vec<_> = self.rollout.runs().flat_map(cut).collect();
        let order = random.sample_without_replacement(sequences.len(), sequences.len());
        order.into_iter().flat_map(|index| sequences[index].clone()).collect()
    }

    /// All rows in this `order`, in which `observation` and `advantages` are already.
    fn in_order(&self, order: &[usize], observation: Inputs, advantages: &[f32]) -> Minibatch {
        let rows = order.len();
        let device = observation.device();
        let to_tensor = |values: Vec<f32>| {
            let width = values.len() / rows;
            to_device(values, [1, rows, width], &device)
        };
        let reordered = |values: &[f32]| {
            let width = values.len() / rows;
            to_tensor(order.iter().flat_map(|row| &values[row * width..][..width]).copied().collect())
        };
        let ppo_inputs = order
            .iter()
            .zip(advantages)
            .flat_map(|(&row, &advantage)| [self.rollout.log_probs[row], advantage, self.start_log_probs[row]]);
        Minibatch {
            samples: reordered(&self.rollout.samples),
            ppo_inputs: to_tensor(ppo_inputs.collect()),
            critic_targets: reordered(&self.critic_targets),
            observation,
        }
    }
}

impl Minibatch {
    pub fn batch_size(&self) -> usize {
        self.ppo_inputs.dims()[1]
    }

    pub fn narrow(&self, start: usize, length: usize) -> Self {
        let narrow = |tensor: &Tensor<3>| tensor.clone().narrow(1, start, length);
        Self {
            samples: narrow(&self.samples),
            ppo_inputs: narrow(&self.ppo_inputs),
            critic_targets: narrow(&self.critic_targets),
            observation: self.observation.narrow(start, length),
        }
    }

    pub fn behavior_log_probs(&self) -> Tensor<2> {
        self.column(0)
    }

    pub fn advantages(&self) -> Tensor<2> {
        self.column(1)
    }

    pub fn start_log_probs(&self) -> Tensor<2> {
        self.column(2)
    }

    /// A column of `ppo_inputs`, [1, B].
    fn column(&self, index: usize) -> Tensor<2> {
        self.ppo_inputs.clone().narrow(2, index, 1).squeeze_dim(2)
    }
}
