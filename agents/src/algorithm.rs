//! From settings and spaces to an agent and its policy.

use burn::tensor::Device;
use covey_proto::{Batch, Invalid, Schema, Selector, require};

use crate::acting::Acting;
use crate::network::{Observations, Precision};
use crate::presets::Skeleton;
use crate::settings::SharedSettings;
use crate::{
    ActionSpace, Agent, DeviceName, Policy, Preset, Random, Transitions, actor_critic, q_learning, read_settings,
};

/// Floats in one network, or in one layer's activations for a batch.
const MAX_FLOATS: usize = 1 << 30;

/// An algorithm whose settings make sense together and fit the environment's spaces.
#[derive(Clone)]
pub struct Algorithm {
    task: Task,
    parts: Parts,
}

/// What every skeleton is built from.
#[derive(Clone)]
pub(crate) struct Task {
    pub settings: SharedSettings,
    pub observations: Observations,
    pub actions: ActionSpace,
    pub device: Device,
}

#[derive(Clone)]
enum Parts {
    ActorCritic(actor_critic::Settings),
    QLearning(q_learning::Settings),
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
    /// Checks all that can be checked before the environment's spaces are known.
    pub fn check(settings: &toml::Table) -> Result<(), Invalid> {
        read(settings).map(drop)
    }

    /// `settings` is a run's resolved settings; keys of other parts of the run are ignored.
    pub fn new(settings: &toml::Table, schema: &Schema) -> Result<Self, Invalid> {
        let (preset, shared, parts) = read(settings)?;
        let actions = ActionSpace::new(schema.action())?;
        preset.check_fits(actions.kind())?;
        let observations = Observations::new(schema.observation(), shared.frame_stack);

        let (members, outputs) = match &parts {
            Parts::ActorCritic(own) => (own.ensemble.members, own.ensemble.heads.max(2 * actions.size())),
            Parts::QLearning(own) => (own.ensemble.members, own.atoms().saturating_mul(actions.size())),
        };
        let widths = [&[observations.features()], &shared.hidden[..], &[outputs]].concat();
        let floats = |pair: &[usize]| pair[0].max(shared.batch_size).saturating_mul(pair[1]).saturating_mul(members);
        require!(
            widths.windows(2).map(floats).fold(0, usize::saturating_add) <= MAX_FLOATS,
            "{members} networks of widths {widths:?} with batch_size {} are too large; reduce hidden or batch_size",
            shared.batch_size
        );
        Ok(Self { task: Task { settings: shared, observations, actions, device: Device::flex() }, parts })
    }

    /// Moves the learning side to a device, and says which.
    pub fn learn_on(&mut self, device: DeviceName) -> Result<DeviceName, Invalid> {
        let name;
        (name, self.task.device) = device.open()?;
        Ok(name)
    }

    pub fn asks_for_bf16(&self) -> bool {
        self.task.settings.precision == Precision::Bf16
    }

    pub fn actions(&self) -> &ActionSpace {
        &self.task.actions
    }

    pub fn replay_needs(&self) -> ReplayNeeds {
        let shared = &self.task.settings;
        let draws = match &self.parts {
            Parts::ActorCritic(_) => 1,
            Parts::QLearning(own) => own.ensemble.batches(),
        };
        ReplayNeeds {
            n_step: shared.n_step,
            gamma: shared.gamma,
            selector: match shared.prioritized {
                true => Selector::Prioritized { channels: draws, exponent: shared.priority.exponent },
                false => Selector::Uniform,
            },
            draws,
            rows_per_draw: shared.batch_size,
            beta: shared.priority.beta,
        }
    }

    pub fn agent(&self, random: Random) -> Box<dyn Agent> {
        let task = self.task.clone();
        match &self.parts {
            Parts::ActorCritic(own) => Box::new(actor_critic::ActorCritic::new(task, own.clone(), random)),
            Parts::QLearning(own) => Box::new(q_learning::QLearning::new(task, own.clone(), random)),
        }
    }

    /// Sends the batches of several updates to the device together, and gives each update's rows.
    pub fn upload(&self, batches: &Batch, updates: usize) -> impl Iterator<Item = Transitions> + use<> {
        let (all, rows) = (Transitions::new(batches, &self.task), batches.rows() / updates);
        (0..updates).map(move |update| all.narrow(update * rows, rows))
    }

    /// An untrained policy, ready for [`Policy::load`]. Acting is always on the CPU, in f32.
    pub fn policy(&self, random: Random) -> Box<dyn Policy> {
        let mut task = self.task.clone();
        (task.settings.precision, task.device) = (Precision::F32, Device::flex());
        match &self.parts {
            Parts::ActorCritic(_) => Acting::boxed(task, random, actor_critic::TanhGaussian::new),
            Parts::QLearning(own) => {
                Acting::boxed(task, random, |task, random| q_learning::Greedy::new(task, own, random))
            }
        }
    }
}

fn read(settings: &toml::Table) -> Result<(Preset, SharedSettings, Parts), Invalid> {
    let shared: SharedSettings = read_settings(settings)?;
    shared.check()?;
    let preset = Preset::named(&shared.algo)?;
    let parts = match preset.skeleton {
        Skeleton::ActorCritic => {
            Parts::ActorCritic(read_settings::<actor_critic::Settings>(settings)?.checked(&shared)?)
        }
        Skeleton::QLearning => Parts::QLearning(read_settings::<q_learning::Settings>(settings)?.checked(&shared)?),
    };
    Ok((preset, shared, parts))
}
