//! Epsilon-greedy exploration: the best action, or with probability ε a random one.

use covey_proto::Invalid;
use serde::Deserialize;

use super::Mode;
use crate::base::Random;
use crate::base::settings::unit_interval;
use crate::data::ActionSpace;
use crate::nn::is_allowed;

/// A linear schedule for ε over environment steps.
#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Epsilon {
    epsilon_start: f32,
    epsilon_end: f32,
    epsilon_steps: u64,
}

impl Epsilon {
    pub fn check(&self) -> Result<(), Invalid> {
        unit_interval("exploration.epsilon_start", self.epsilon_start)?;
        unit_interval("exploration.epsilon_end", self.epsilon_end)
    }

    /// ε, the probability of a random action. It is 0 in evaluation.
    pub fn at(&self, mode: Mode) -> f64 {
        let Mode::Explore { env_steps } = mode else { return 0.0 };
        let progress = if env_steps < self.epsilon_steps { env_steps as f32 / self.epsilon_steps as f32 } else { 1.0 };
        f64::from(self.epsilon_start + (self.epsilon_end - self.epsilon_start) * progress)
    }

    /// Chooses epsilon-greedily in each branch by masked `scores` [B, A], and gives the action column.
    pub fn choose(&self, mut scores: &[f32], actions: &ActionSpace, mode: Mode, random: &mut Random) -> Vec<u8> {
        let epsilon = self.at(mode);
        let branches = actions.branches().iter().cycle().map_while(|&count| scores.split_off(..count));
        let choose = |scores: &[f32]| {
            if random.uniform(0.0, 1.0) < epsilon { random_allowed(scores, random) } else { argmax(scores) }
        };
        actions.column_of_indices(branches.map(choose))
    }
}

/// The index of any of the masked `scores` that is not forbidden.
pub fn random_allowed(scores: &[f32], random: &mut Random) -> usize {
    random.among(scores.iter().map(|&score| is_allowed(score)))
}

/// The index of the highest score, and the first such if several are equal.
pub fn argmax(scores: &[f32]) -> usize {
    (1..scores.len()).fold(0, |best, index| if scores[index] > scores[best] { index } else { best })
}
