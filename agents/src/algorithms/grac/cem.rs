//! The cross-entropy method: a small search for an action that a critic values more.
//!
//! Its bookkeeping is on the host, and each round's candidates are valued in one pass.

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use crate::base::{Random, to_device, to_host};
use crate::nn::Inputs;
use crate::value::Critic;

const FIRST_VARIANCE: f32 = 0.01;
const FIRST_DAMPING: f32 = 0.1;
/// Of a candidate from the mean, in each dimension.
const MAX_STEP: f32 = 0.5;
const LEAST_CHANCE: f64 = 0.05;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Search {
    rounds: usize,
    pub candidates: usize,
    elites: usize,
    pub in_target: bool,
    in_acting: bool,
    acting_steps: u64,
}

/// The search for one row.
pub struct Belief {
    pub mean: Vec<f32>,
    pub variance: Vec<f32>,
    pub damping: f32,
    pub best: (f32, Vec<f32>),
}

impl Search {
    pub fn check(&self) -> Result<(), Invalid> {
        let Self { rounds, candidates, elites, .. } = *self;
        require!((1..=100).contains(&rounds), "search.rounds is {rounds}; it must be 1 to 100");
        require!((2..=4096).contains(&candidates), "search.candidates is {candidates}; it must be 2 to 4096");
        require!((1..=candidates).contains(&elites), "search.elites is {elites}; it must be 1 to {candidates}");
        Ok(())
    }

    /// That an actor searches, this many steps into the run.
    pub fn chance(&self, env_steps: u64) -> f64 {
        if self.in_acting { (1.0 - env_steps as f64 / self.acting_steps as f64).max(LEAST_CHANCE) } else { 0.0 }
    }

    /// An action [1, B, A] that the one-member `critic` values no less than `start`.
    pub fn run(&self, critic: &Critic, observation: &Inputs, start: Tensor<3>, random: &mut Random) -> Tensor<3> {
        let [_, rows, width] = start.dims();
        let device = start.device();
        let start_values = to_host(critic.values(observation, Some(start.clone()), None));
        let start = to_host(start);
        let belief = |start: &[f32]| Belief {
            mean: start.to_vec(),
            variance: vec![FIRST_VARIANCE; width],
            damping: FIRST_DAMPING,
            best: (f32::NEG_INFINITY, (0..width).map(|_| random.uniform(0.0, 0.1) as f32).collect()),
        };
        let mut beliefs: Vec<Belief> = start.chunks(width).map(belief).collect();
        let weights = elite_weights(self.elites);

        for _ in 0..self.rounds {
            // [candidates, B, A], of which the last is each row's best so far.
            let mut candidates = random.normals((self.candidates - 1) * rows * width);
            for (noise, Belief { mean, variance, .. }) in candidates.chunks_mut(width).zip(beliefs.iter().cycle()) {
                for ((value, mean), variance) in noise.iter_mut().zip(mean).zip(variance) {
                    *value = (mean + (variance.sqrt() * *value).clamp(-MAX_STEP, MAX_STEP)).clamp(-1.0, 1.0);
                }
            }
            candidates.extend(beliefs.iter().flat_map(|belief| &belief.best.1));
            let values =
                to_host(critic.values_of_each(
                    observation,
                    to_device(candidates.clone(), [self.candidates, rows, width], &device),
                ));
            let mut order = Vec::new();
            for (row, belief) in beliefs.iter_mut().enumerate() {
                order.clear();
                order.extend(
                    (row..values.len())
                        .step_by(rows)
                        .map(|place| (values[place], &candidates[place * width..][..width])),
                );
                order.sort_unstable_by(|one, other| other.0.total_cmp(&one.0));
                belief.refit(&order, &weights);
            }
        }
        let kept = beliefs.iter().zip(start_values).zip(start.chunks(width));
        let actions = kept.flat_map(
            |((Belief { best: (value, found), .. }, at_start), start)| if at_start > *value { start } else { found },
        );
        to_device(actions.copied().collect(), [1, rows, width], &device)
    }
}

impl Belief {
    /// Moves to the elites among candidates that are `ranked` best first, each with its value.
    pub fn refit(&mut self, ranked: &[(f32, &[f32])], weights: &[f32]) {
        self.damping = 0.95 * self.damping + 0.0025;
        for (dimension, (mean, variance)) in self.mean.iter_mut().zip(&mut self.variance).enumerate() {
            let elites = || weights.iter().zip(ranked).map(|(weight, (_, action))| (weight, action[dimension]));
            let spread: f32 = elites().map(|(weight, elite)| weight * (elite - *mean).powi(2)).sum();
            *variance = spread / weights.len() as f32 + self.damping;
            *mean = elites().map(|(weight, elite)| weight * elite).sum();
        }
        self.best.0 = ranked[0].0;
        self.best.1.copy_from_slice(ranked[0].1);
    }
}

pub fn elite_weights(elites: usize) -> Vec<f32> {
    let raw = || (1..=elites).map(|rank| ((elites + 1) as f32 / rank as f32).ln());
    raw().map(|weight| weight / raw().sum::<f32>()).collect()
}

/// For each row, what the search `found`, unless the members' least value is higher at `sampled`.
pub fn better(critic: &Critic, observation: &Inputs, sampled: Tensor<3>, found: Tensor<3>) -> Tensor<3> {
    let least = critic.values_of_each(observation, Tensor::cat(vec![found.clone(), sampled.clone()], 0)).min_dim(0);
    let keeps = least.clone().narrow(1, 1, 1).greater(least.narrow(1, 0, 1)).swap_dims(1, 2).expand(found.dims());
    found.mask_where(keeps, sampled)
}
