//! The cross-entropy method (CEM): a small search for an action that a critic values more.
//!
//! Its bookkeeping is on the host, and each round's candidates are valued in one pass.

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use crate::base::{Random, to_device, to_host};
use crate::nn::{Inputs, Network};
use crate::value::Critic;

const FIRST_VARIANCE: f32 = 0.01;
const FIRST_DAMPING: f32 = 0.1;
/// The furthest that a candidate may be from the mean, in each dimension.
const MAX_STEP: f32 = 0.5;
const MIN_PROBABILITY: f64 = 0.05;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Search {
    rounds: usize,
    pub candidates: usize,
    elites: usize,
    pub in_target: bool,
    in_acting: bool,
    acting_steps: u64,
}

/// The state of the search for one row: the Gaussian that candidates are drawn from, and the best one so far.
pub struct RowSearch {
    pub mean: Vec<f32>,
    pub variance: Vec<f32>,
    /// A term that is added to the variance, and shrinks with each round.
    pub damping: f32,
    pub best_value: f32,
    pub best_action: Vec<f32>,
}

impl Search {
    pub fn check(&self) -> Result<(), Invalid> {
        let Self { rounds, candidates, elites, .. } = *self;
        require!((1..=100).contains(&rounds), "search.rounds is {rounds}; it must be 1 to 100");
        require!((2..=4096).contains(&candidates), "search.candidates is {candidates}; it must be 2 to 4096");
        require!((1..=candidates).contains(&elites), "search.elites is {elites}; it must be 1 to {candidates}");
        Ok(())
    }

    /// The probability that an actor searches, this many steps into the run.
    pub fn probability_in_acting(&self, env_steps: u64) -> f64 {
        if self.in_acting { (1.0 - env_steps as f64 / self.acting_steps as f64).max(MIN_PROBABILITY) } else { 0.0 }
    }

    /// Searches from `sampled` by the `critic`'s second member, and gives the [`better_action`] of the two.
    pub fn improve(&self, critic: &Critic, observation: &Inputs, sampled: Tensor<3>, random: &mut Random) -> Tensor<3> {
        let searched = self.run(&critic.select_members(&[1]), observation, sampled.clone(), random);
        better_action(critic, observation, sampled, searched)
    }

    /// An action [1, B, A] that the one-member `critic` values no less than `start`.
    pub fn run(&self, critic: &Critic, observation: &Inputs, start: Tensor<3>, random: &mut Random) -> Tensor<3> {
        let [_, batch_size, action_size] = start.dims();
        let device = start.device();
        let start_values = to_host(critic.values(observation, Some(start.clone()), None));
        let start = to_host(start);
        let mut rows: Vec<_> = start.chunks(action_size).map(|start| RowSearch::new(start, random)).collect();
        let weights = elite_weights(self.elites);

        for _ in 0..self.rounds {
            let candidates = self.draw_candidates(&rows, action_size, random);
            let on_device = to_device(candidates.clone(), [self.candidates, batch_size, action_size], &device);
            let values = to_host(critic.values_of_each(observation, on_device));
            let candidate = |index: usize| (values[index], &candidates[index * action_size..][..action_size]);
            let mut ranked = Vec::new();
            for (row_index, row) in rows.iter_mut().enumerate() {
                ranked.clear();
                ranked.extend((row_index..values.len()).step_by(batch_size).map(candidate));
                ranked.sort_unstable_by(|one, other| other.0.total_cmp(&one.0));
                row.refit(&ranked, &weights);
            }
        }

        let mut actions = Vec::with_capacity(start.len());
        for ((row, start_value), start) in rows.iter().zip(start_values).zip(start.chunks(action_size)) {
            actions.extend_from_slice(if start_value > row.best_value { start } else { &row.best_action });
        }
        to_device(actions, [1, batch_size, action_size], &device)
    }

    /// A round's candidates, [candidates, B, A], of which the last is each row's best so far.
    fn draw_candidates(&self, rows: &[RowSearch], action_size: usize, random: &mut Random) -> Vec<f32> {
        let mut candidates = random.normals((self.candidates - 1) * rows.len() * action_size);
        for (candidate, row) in candidates.chunks_mut(action_size).zip(rows.iter().cycle()) {
            for ((value, mean), variance) in candidate.iter_mut().zip(&row.mean).zip(&row.variance) {
                let step = (variance.sqrt() * *value).clamp(-MAX_STEP, MAX_STEP);
                *value = (mean + step).clamp(-1.0, 1.0);
            }
        }
        candidates.extend(rows.iter().flat_map(|row| &row.best_action));
        candidates
    }
}

impl RowSearch {
    fn new(start: &[f32], random: &mut Random) -> Self {
        Self {
            mean: start.to_vec(),
            variance: vec![FIRST_VARIANCE; start.len()],
            damping: FIRST_DAMPING,
            best_value: f32::NEG_INFINITY,
            best_action: (0..start.len()).map(|_| random.uniform(0.0, 0.1) as f32).collect(),
        }
    }

    /// Fits the Gaussian to the elites among candidates that are `ranked` best first, each with its value.
    pub fn refit(&mut self, ranked: &[(f32, &[f32])], weights: &[f32]) {
        self.damping = 0.95 * self.damping + 0.0025;
        for (dimension, (mean, variance)) in self.mean.iter_mut().zip(&mut self.variance).enumerate() {
            let elites = || weights.iter().zip(ranked).map(|(weight, (_, action))| (weight, action[dimension]));
            let spread: f32 = elites().map(|(weight, elite)| weight * (elite - *mean).powi(2)).sum();
            *variance = spread / weights.len() as f32 + self.damping;
            *mean = elites().map(|(weight, elite)| weight * elite).sum();
        }
        let (best_value, best_action) = ranked[0];
        self.best_value = best_value;
        self.best_action.copy_from_slice(best_action);
    }
}

/// The elites' weights, best first. They fall with the logarithm of the rank, and sum to 1.
pub fn elite_weights(elites: usize) -> Vec<f32> {
    let weights = (1..=elites).map(|rank| ((elites + 1) as f32 / rank as f32).ln());
    let total: f32 = weights.clone().sum();
    weights.map(|weight| weight / total).collect()
}

/// For each row, the `searched` action, unless the members' least value is higher at the `sampled` one.
pub fn better_action(critic: &Critic, observation: &Inputs, sampled: Tensor<3>, searched: Tensor<3>) -> Tensor<3> {
    let values = critic.values_of_each(observation, Tensor::cat(vec![searched.clone(), sampled.clone()], 0)).min_dim(0);
    let searched_value = values.clone().narrow(1, 0, 1);
    let sampled_value = values.narrow(1, 1, 1);
    let keeps_sample = sampled_value.greater(searched_value).swap_dims(1, 2).expand(searched.dims());
    searched.mask_where(keeps_sample, sampled)
}
