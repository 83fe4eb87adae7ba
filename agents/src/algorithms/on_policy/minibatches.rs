//! A round's rows with all that is fixed for its steps, and shuffled parts of them.

use burn::tensor::Tensor;

use super::advantage::standardize;
use crate::base::{Random, to_device};
use crate::data::rollouts::Rollout;
use crate::nn::Inputs;

pub struct RolloutBatch {
    observation: Inputs,
    rollout: Rollout,
    advantages: Vec<f32>,
    /// The critic's, the same number for each row.
    targets: Vec<f32>,
}

/// [1, B, any] each.
#[derive(Clone)]
pub struct Minibatch {
    pub observation: Inputs,
    pub samples: Tensor<3>,
    /// The log-probability under the policy that acted, the advantage, and the log-probability as the update began.
    pub given: Tensor<3>,
    pub targets: Tensor<3>,
}

impl RolloutBatch {
    pub fn new(observation: Inputs, rollout: Rollout, advantages: Vec<f32>, targets: Vec<f32>) -> Self {
        Self { observation, rollout, advantages, targets }
    }

    pub fn whole(&self, start: &[f32]) -> Minibatch {
        self.ordered(self.observation.clone(), &(0..start.len()).collect::<Vec<_>>(), &self.advantages, start)
    }

    /// One epoch, in equal parts of at most `size` rows. Each part's advantages may be standardized by themselves.
    pub fn minibatches(
        &self,
        size: usize,
        start: &[f32],
        each_alone: bool,
        random: &mut Random,
    ) -> impl Iterator<Item = Minibatch> + use<> {
        let rows = start.len();
        let count = start.len().div_ceil(size);
        let order = if count > 1 { random.distinct(rows, rows) } else { (0..rows).collect() };
        let edge = move |part: usize| part * rows / count;
        let mut advantages: Vec<f32> = order.iter().map(|&row| self.advantages[row]).collect();
        (0..count).filter(|_| each_alone).for_each(|part| standardize(&mut advantages[edge(part)..edge(part + 1)]));
        let observation = if count > 1 { self.observation.select(&order) } else { self.observation.clone() };
        let all = self.ordered(observation, &order, &advantages, start);
        (0..count).map(move |part| all.narrow(edge(part), edge(part + 1) - edge(part)))
    }

    /// `observation` and `advantages` are in that `order` already.
    fn ordered(&self, observation: Inputs, order: &[usize], advantages: &[f32], start: &[f32]) -> Minibatch {
        let rows = order.len();
        let device = observation.device();
        let table = |values: Vec<f32>| to_device(values.clone(), [1, rows, values.len() / rows], &device);
        let pick = |all: &[f32]| {
            table(order.iter().flat_map(|row| &all[row * (all.len() / rows)..][..all.len() / rows]).copied().collect())
        };
        let given = order
            .iter()
            .zip(advantages)
            .flat_map(|(&row, &advantage)| [self.rollout.log_probs[row], advantage, start[row]]);
        Minibatch {
            samples: pick(&self.rollout.samples),
            given: table(given.collect()),
            targets: pick(&self.targets),
            observation,
        }
    }
}

impl Minibatch {
    pub fn batch_size(&self) -> usize {
        self.given.dims()[1]
    }

    pub fn narrow(&self, start: usize, rows: usize) -> Self {
        let [samples, given, targets] =
            [&self.samples, &self.given, &self.targets].map(|all| all.clone().narrow(1, start, rows));
        Self { observation: self.observation.narrow(start, rows), samples, given, targets }
    }

    /// [1, B], like the two below.
    pub fn behavior_log_probs(&self) -> Tensor<2> {
        self.column(0)
    }

    pub fn advantages(&self) -> Tensor<2> {
        self.column(1)
    }

    pub fn start_log_probabilities(&self) -> Tensor<2> {
        self.column(2)
    }

    fn column(&self, index: usize) -> Tensor<2> {
        self.given.clone().narrow(2, index, 1).squeeze_dim(2)
    }
}
