//! The model-based family's settings. `presets/parts/model.toml` says what each means.

use covey_kernels::Activation;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::ModelBased;
use crate::agent::{Agent, AgentBuilder, Policy};
use crate::algorithms::actor_critic;
use crate::base::Random;
use crate::base::settings::{SharedSettings, check_widths, positive, read_settings};
use crate::data::AgentSpec;
use crate::value::distributional::HeadKind;

/// The horizon's schedule counts epochs of this many environment steps, from 1.
const EPOCH_STEPS: u64 = 1000;

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "toml::Table")]
pub struct Settings {
    pub actor_critic: actor_critic::Settings,
    pub model: ModelSettings,
    pub warmup_steps: u64,
}

#[derive(Debug, Clone, Deserialize)]
pub struct ModelSettings {
    pub members: usize,
    pub hidden: Vec<usize>,
    pub activation: Activation,
    pub learning_rate: f32,
    pub batch_size: usize,
    fit_every_steps: u64,
    pub patience: usize,
    pub max_passes: usize,
    horizon: [usize; 2],
    horizon_epochs: [u64; 2],
    pub alive_low: Vec<f32>,
    pub alive_high: Vec<f32>,
}

/// Each part is read by itself, so that an error names its key.
impl TryFrom<toml::Table> for Settings {
    type Error = Invalid;

    fn try_from(table: toml::Table) -> Result<Self, Invalid> {
        #[derive(Deserialize)]
        struct Own {
            model: ModelSettings,
            warmup_steps: u64,
        }
        let Own { model, warmup_steps } = read_settings(&table)?;
        Ok(Self { actor_critic: read_settings(&table)?, model, warmup_steps })
    }
}

impl ModelSettings {
    /// The most steps in a rollout, once the run has taken `env_steps`.
    pub fn horizon_after(&self, env_steps: u64) -> usize {
        let [shortest, longest] = self.horizon;
        let [first, last] = self.horizon_epochs;
        let epochs = (env_steps / EPOCH_STEPS + 1).clamp(first, last) - first;
        shortest + ((longest - shortest) as u64 * epochs / (last - first)) as usize
    }

    /// Whether bounds on the observation say when an episode ends. If not, that is learned.
    pub fn has_bounds(&self) -> bool {
        !self.alive_low.is_empty() || !self.alive_high.is_empty()
    }

    fn check(&self) -> Result<(), Invalid> {
        for (key, count, max) in [
            ("members", self.members as u64, 256),
            ("batch_size", self.batch_size as u64, 1 << 16),
            ("fit_every_steps", self.fit_every_steps, 1 << 32),
            ("patience", self.patience as u64, 1 << 20),
            ("max_passes", self.max_passes as u64, 1 << 20),
        ] {
            require!((1..=max).contains(&count), "model.{key} is {count}; it must be 1 to {max}");
        }
        check_widths("model.hidden", &self.hidden)?;
        positive("model.learning_rate", self.learning_rate)?;
        let [shortest, longest] = self.horizon;
        require!(
            1 <= shortest && shortest <= longest && longest <= 1000,
            "model.horizon is {:?}; it needs two lengths from 1 to 1000, the shorter first",
            self.horizon
        );
        let [first, last] = self.horizon_epochs;
        require!(
            first < last && last <= 1 << 40,
            "model.horizon_epochs is {:?}; the first must be below the second, which may be up to 2^40",
            self.horizon_epochs
        );
        let bounds = || self.alive_low.iter().chain(&self.alive_high);
        require!(
            !bounds().any(|bound| bound.is_nan())
                && self.alive_low.iter().zip(&self.alive_high).all(|(low, high)| low < high),
            "each of model.alive_low must be a number below its match in model.alive_high"
        );
        Ok(())
    }
}

impl AgentBuilder for Settings {
    fn agent(&self, spec: AgentSpec, random: Random) -> Box<dyn Agent> {
        Box::new(ModelBased::new(spec, self, random))
    }

    fn policy(&self, spec: AgentSpec, random: Random) -> Box<dyn Policy> {
        self.actor_critic.policy(spec, random)
    }

    fn model_period(&self, shared: &SharedSettings) -> Option<u64> {
        Some(((self.model.fit_every_steps as f64 * shared.utd).round() as u64).max(1))
    }

    fn check_fits(&self, spec: &AgentSpec) -> Result<(), Invalid> {
        self.actor_critic.check_fits(spec)?;
        require!(
            spec.observations.images().next().is_none(),
            "{} predicts observations that are numbers, and this one has an image; try rlpd or sac",
            spec.settings.algo
        );
        let width = spec.observations.vector_width();
        let bounds = self.model.alive_low.len().max(self.model.alive_high.len());
        require!(
            bounds <= width,
            "model.alive_low or model.alive_high has {bounds} bounds, for {width} observed numbers"
        );
        require!(
            bounds == 0 || spec.settings.frame_stack == 1,
            "model.alive_low and model.alive_high bound one frame; empty them, or set frame_stack = 1"
        );
        let mut of_model = spec.clone();
        of_model.settings.hidden = self.model.hidden.clone();
        of_model.settings.batch_size = self.model.batch_size.max(super::fitting::MAX_HELD_OUT);
        let too_large =
            |_| Invalid("the models are too large; reduce model.hidden, model.members or model.batch_size".into());
        of_model.check_size(self.model.members, 2 * (width + 1), 1).map_err(too_large)
    }

    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        self.actor_critic.check(shared)?;
        self.model.check()?;
        shared.require_one_step("a dynamics model")?;
        require!(self.actor_critic.head == HeadKind::Scalar, "{} needs head = \"scalar\"", shared.algo);
        require!(!shared.prioritized, "imagined rows have no priorities; set prioritized = false");
        require!(
            self.actor_critic.cloning.alpha == 0.0,
            "imagined rows hold the policy's own actions; set cloning.alpha = 0"
        );
        Ok(())
    }
}
