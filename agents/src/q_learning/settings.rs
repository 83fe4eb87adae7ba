//! The Q-learning skeleton's settings. `presets/q-learning.toml` says what each means.

use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::categorical::Support;
use super::exploration::Exploration;
use crate::settings::{SharedSettings, not_negative, share};

#[derive(Debug, Clone, Deserialize)]
pub struct Settings {
    pub double: bool,
    pub dueling: bool,
    pub head: HeadKind,
    pub loss: Loss,
    pub ensemble: Ensemble,
    pub categorical: Support,
    pub exploration: Exploration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum HeadKind {
    Scalar,
    Categorical,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Loss {
    Huber,
    Squared,
    CrossEntropy,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Ensemble {
    pub members: usize,
    own_batches: bool,
}

impl Ensemble {
    /// Independent batches in one update.
    pub fn batches(&self) -> usize {
        if self.own_batches { self.members } else { 1 }
    }
}

impl Settings {
    /// Outputs for each action.
    pub fn atoms(&self) -> usize {
        match self.head {
            HeadKind::Scalar => 1,
            HeadKind::Categorical => self.categorical.atoms,
        }
    }

    pub fn checked(self, shared: &SharedSettings) -> Result<Self, Invalid> {
        let Self { ensemble: Ensemble { members, .. }, categorical: Support { atoms, low, high }, exploration, .. } =
            self;
        require!((1..=256).contains(&members), "ensemble.members is {members}; it must be 1 to 256");
        require!((2..=1024).contains(&atoms), "categorical.atoms is {atoms}; it must be 2 to 1024");
        require!(
            low < high && (high - low).is_finite(),
            "categorical.low is {low} and categorical.high is {high}; they must be finite, with low below high"
        );
        require!(
            (self.head == HeadKind::Categorical) == (self.loss == Loss::CrossEntropy),
            "cross-entropy compares distributions and the other losses compare numbers; pair head = \"categorical\" \
             with loss = \"cross-entropy\", and head = \"scalar\" with \"huber\" or \"squared\""
        );
        require!(
            !self.double || shared.target.every_updates > 0,
            "double = true splits choosing from valuing between two networks, but target.every_updates = 0 leaves only one"
        );
        share("exploration.epsilon_start", exploration.epsilon_start)?;
        share("exploration.epsilon_end", exploration.epsilon_end)?;
        not_negative("exploration.noisy_sigma", exploration.noisy_sigma)?;
        not_negative("exploration.ucb", exploration.ucb)?;
        Ok(self)
    }
}
