//! The Q-learning family's settings. `presets/parts/q-learning.toml` says what each means.

use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::QLearning;
use super::conservative::Conservative;
use super::exploration::{Exploration, Greedy};
use crate::agent::{Acting, Agent, AgentBuilder, Family, Policy};
use crate::base::Random;
use crate::base::settings::{SharedSettings, not_negative};
use crate::data::AgentSpec;
use crate::optim::Anchor;
use crate::value::distributional::{HeadKind, HeadSettings, Quantiles, Risk, Support};
use crate::value::{Asymmetry, Loss, relaxation};

#[derive(Debug, Clone, Deserialize)]
pub struct Settings {
    /// Whether the online network selects the next action, as in Double DQN.
    pub double: bool,
    pub dueling: bool,
    #[serde(default)]
    pub layer_norm: bool,
    pub head: HeadKind,
    pub loss: Loss,
    pub asymmetry: Asymmetry,
    pub anchor: Anchor,
    /// The weight of the usual target under over-relaxation, which 1 switches off.
    pub relaxation: f64,
    #[serde(default)]
    pub rescale_values: bool,
    #[serde(default)]
    max_flattened: usize,
    #[serde(default)]
    pub conservative: Conservative,
    pub ensemble: Ensemble,
    categorical: Support,
    quantiles: Quantiles,
    risk: Risk,
    pub exploration: Exploration,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Ensemble {
    pub members: usize,
    /// Whether each member learns from a batch of its own, as in MeanQ.
    own_batches: bool,
}

impl Ensemble {
    /// The number of independent batches in one update.
    pub fn batches(&self) -> usize {
        if self.own_batches { self.members } else { 1 }
    }
}

impl Settings {
    pub fn head(&self) -> HeadSettings {
        HeadSettings {
            kind: self.head,
            loss: self.loss,
            support: self.categorical,
            quantiles: self.quantiles,
            risk: self.risk,
        }
    }
}

impl AgentBuilder for Settings {
    fn agent(&self, spec: AgentSpec, random: Random) -> Box<dyn Agent> {
        Box::new(QLearning::new(spec, self.clone(), random))
    }

    fn policy(&self, spec: AgentSpec, random: Random) -> Box<dyn Policy> {
        Acting::boxed(spec, random, |spec, random| Greedy::new(spec, self, random))
    }

    fn batches_per_update(&self) -> usize {
        self.ensemble.batches()
    }

    fn acting_members(&self) -> usize {
        self.ensemble.members
    }

    fn max_flattened(&self) -> usize {
        self.max_flattened
    }

    fn check_fits(&self, spec: &AgentSpec) -> Result<(), Invalid> {
        require!(
            !self.head().learns_fractions()
                || (spec.actions.branches().len() == 1 && spec.observations.memory.is_none()),
            "learned fractions work with neither branches nor memory; set quantiles.fractions = \"uniform\""
        );
        let networks = self.ensemble.members * spec.settings.target.copies;
        self.head().check_size(spec, networks, spec.actions.size())
    }

    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let members = self.ensemble.members;
        require!((1..=256).contains(&members), "ensemble.members is {members}; it must be 1 to 256");
        let is_scalar = self.head == HeadKind::Scalar;
        self.head().check()?;
        self.asymmetry.check()?;
        self.conservative.check()?;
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
        require!(
            !self.rescale_values || (is_scalar && self.relaxation == 1.0),
            "rescale_values needs head = \"scalar\" and relaxation = 1; switch it off"
        );
        let max = Family::MAX_FLATTENED;
        require!(self.max_flattened <= max, "max_flattened is {}; it must be 0 to {max}", self.max_flattened);
        self.exploration.epsilon.check()?;
        not_negative("exploration.noisy_sigma", self.exploration.noisy_sigma)?;
        require!(
            !self.layer_norm || self.exploration.noisy_sigma == 0.0,
            "layer_norm would undo the size of noisy layers' noise; set exploration.noisy_sigma = 0 or layer_norm = false"
        );
        not_negative("exploration.ucb", self.exploration.ucb)?;
        Ok(())
    }
}
