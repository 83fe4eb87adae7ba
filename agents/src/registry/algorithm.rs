//! From settings and spaces to an agent and its policy.

use std::sync::Arc;

use burn::tensor::Device;
use covey_kernels::Precision;
use covey_proto::{Batch, Invalid, Schema, Selector};

use super::presets::Preset;
use crate::agent::{Agent, AgentBuilder, Normalizing, Policy};
use crate::base::settings::{SharedSettings, read_settings};
use crate::base::{DeviceName, Random};
use crate::data::AgentSpec;
use crate::data::rollouts::Rounds;
use crate::data::{ActionSpace, Normalizer, Transitions, rollouts};
use crate::nn::Observations;

/// An algorithm whose settings make sense together and fit the environment's spaces.
#[derive(Clone)]
pub struct Algorithm {
    spec: AgentSpec,
    parts: Arc<dyn AgentBuilder>,
}

/// How replay must serve an algorithm.
#[derive(Debug, Clone, PartialEq)]
pub struct ReplayNeeds {
    pub n_step: usize,
    pub gamma: f64,
    pub selector: Selector,
    /// A batch is this many independent draws, end to end. Draw k uses channel k if there is one.
    pub draws: usize,
    pub rows_per_draw: usize,
    /// The importance weights' exponent at the start of the run.
    pub beta: f64,
}

impl Algorithm {
    /// Checks all that can be checked before the environment's spaces are known, and gives [`Self::rounds`].
    pub fn check(settings: &toml::Table) -> Result<Option<Rounds>, Invalid> {
        Ok(read(settings)?.2.rounds())
    }

    /// `settings` is a run's resolved settings; keys of other parts of the run are ignored.
    pub fn new(settings: &toml::Table, schema: &Schema) -> Result<Self, Invalid> {
        let (preset, shared, parts) = read(settings)?;
        let actions = ActionSpace::new(schema.action())?;
        preset.check_fits(actions.kind())?;
        let observations = Observations::new(schema.observation(), shared.frame_stack);

        let spec = AgentSpec { settings: shared, observations, actions, device: Device::flex() };
        parts.check_fits(&spec)?;
        Ok(Self { spec, parts })
    }

    /// Moves the learning side to a device, and says which.
    pub fn learn_on(&mut self, device: DeviceName) -> Result<DeviceName, Invalid> {
        let name;
        (name, self.spec.device) = device.open()?;
        Ok(name)
    }

    pub fn asks_for_bf16(&self) -> bool {
        self.spec.settings.precision == Precision::Bf16
    }

    pub fn actions(&self) -> &ActionSpace {
        &self.spec.actions
    }

    /// `None` if it learns from replay.
    pub fn rounds(&self) -> Option<Rounds> {
        self.parts.rounds()
    }

    /// An environment's schema, with the extra fields that actors record for this algorithm.
    pub fn recorded(&self, schema: &Schema) -> Result<Schema, Invalid> {
        if self.rounds().is_some() {
            rollouts::recorded(schema, self.spec.settings.frame_stack)
        } else {
            Ok(schema.clone())
        }
    }

    pub fn replay_needs(&self) -> ReplayNeeds {
        let shared = &self.spec.settings;
        let draws = self.parts.draws();
        ReplayNeeds {
            n_step: shared.n_step,
            gamma: shared.gamma,
            selector: match shared.prioritized {
                _ if self.rounds().is_some() => Selector::Rollouts,
                true => Selector::Prioritized { channels: draws, exponent: shared.priority.exponent },
                false => Selector::Uniform,
            },
            draws,
            rows_per_draw: shared.batch_size,
            beta: shared.priority.beta,
        }
    }

    pub fn agent(&self, random: Random) -> Box<dyn Agent> {
        let agent = self.parts.agent(self.spec.clone(), random);
        match Normalizer::new(&self.spec) {
            Some(normalizer) => Box::new(Normalizing { agent, normalizer, updates: 0 }),
            None => agent,
        }
    }

    /// Sends the batches of several updates to the device together, and gives each update's rows.
    pub fn upload(&self, batches: &Batch, updates: usize) -> impl Iterator<Item = Transitions> + use<> {
        let all = Transitions::new(batches, &self.spec);
        let rows = batches.rows() / updates;
        (0..updates).map(move |update| all.narrow(update * rows, rows))
    }

    /// An untrained policy, ready for [`Policy::load`]. Acting is always on the CPU, in f32.
    pub fn policy(&self, random: Random) -> Box<dyn Policy> {
        let mut spec = self.spec.clone();
        (spec.settings.precision, spec.device) = (Precision::F32, Device::flex());
        self.parts.policy(spec, random)
    }
}

fn read(settings: &toml::Table) -> Result<(Preset, SharedSettings, Arc<dyn AgentBuilder>), Invalid> {
    let shared: SharedSettings = read_settings(settings)?;
    shared.check()?;
    let preset = Preset::named(&shared.algo)?;
    let parts = (preset.family.read)(settings)?;
    parts.check(&shared)?;
    parts.rounds().iter().try_for_each(|rounds| rounds.check(&shared))?;
    Ok((preset, shared, parts))
}
