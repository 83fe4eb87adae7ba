//! The Q-learning skeleton's settings. `presets/parts/q-learning.toml` says what each means.

use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::QLearning;
use super::categorical::Support;
use super::exploration::{Exploration, Greedy};
use crate::acting::Acting;
use crate::algorithm::Task;
use crate::anchor::Anchor;
use crate::critic_loss::{Asymmetry, Loss};
use crate::settings::{SharedSettings, not_negative};
use crate::skeleton::Skeleton;
use crate::{Agent, Policy, Random, relaxation};

#[derive(Debug, Clone, Deserialize)]
pub struct Settings {
    pub double: bool,
    pub dueling: bool,
    pub head: HeadKind,
    pub loss: Loss,
    pub asymmetry: Asymmetry,
    pub anchor: Anchor,
    pub relaxation: f64,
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
}

impl Skeleton for Settings {
    fn agent(&self, task: Task, random: Random) -> Box<dyn Agent> {
        Box::new(QLearning::new(task, self.clone(), random))
    }

    fn policy(&self, task: Task, random: Random) -> Box<dyn Policy> {
        Acting::boxed(task, random, |task, random| Greedy::new(task, self, random))
    }

    fn draws(&self) -> usize {
        self.ensemble.batches()
    }

    fn check_fits(&self, task: &Task) -> Result<(), Invalid> {
        task.check_size(
            self.ensemble.members * task.settings.target.copies,
            self.atoms().saturating_mul(task.actions.size()),
            1,
        )
    }

    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let Self { ensemble: Ensemble { members, .. }, categorical: Support { atoms, low, high }, exploration, .. } =
            *self;
        require!((1..=256).contains(&members), "ensemble.members is {members}; it must be 1 to 256");
        require!((2..=1024).contains(&atoms), "categorical.atoms is {atoms}; it must be 2 to 1024");
        require!(
            low < high && (high - low).is_finite(),
            "categorical.low is {low} and categorical.high is {high}; they must be finite, with low below high"
        );
        let is_scalar = self.head == HeadKind::Scalar;
        self.asymmetry.check(self.loss, is_scalar)?;
        self.anchor.check(shared)?;
        relaxation::check(self.relaxation)?;
        if self.relaxation != 1.0 {
            shared.require_one_step("relaxation")?;
        }
        require!(
            is_scalar || (self.relaxation == 1.0 && shared.target.copies == 1 && !self.anchor.is_on()),
            "relaxation, target.copies and the anchor work on numbers, not on distributions; use head = \"scalar\""
        );
        require!(
            !self.double || shared.target.every_updates > 0,
            "double = true splits choosing from valuing between two networks, but target.every_updates = 0 leaves only one"
        );
        exploration.epsilon.check()?;
        not_negative("exploration.noisy_sigma", exploration.noisy_sigma)?;
        not_negative("exploration.ucb", exploration.ucb)?;
        Ok(())
    }
}
