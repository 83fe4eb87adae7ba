//! The actor-critic skeleton's settings. `presets/parts/actor-critic.toml` says what each means.

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::ActorCritic;
use super::blend::{BlendRule, BlendSettings};
use super::ensemble_rule::Ensemble;
use super::tanh_gaussian::TanhGaussian;
use super::temperature::TemperatureSettings;
use crate::acting::Acting;
use crate::algorithm::Task;
use crate::anchor::Anchor;
use crate::critic::{Critic, CriticSettings};
use crate::critic_loss::{Asymmetry, Loss};
use crate::deterministic::{Deterministic, Noise};
use crate::network::{Inputs, Network};
use crate::settings::{OrAuto, SharedSettings, positive, share};
use crate::skeleton::Skeleton;
use crate::{Agent, Policy, Random};

#[derive(Debug, Clone, Deserialize)]
pub struct Settings {
    pub ensemble: Ensemble,
    pub critic: CriticSettings,
    pub policy: PolicySettings,
    pub temperature: TemperatureSettings,
    pub noise: Noise,
    pub blend: BlendSettings,
    pub loss: Loss,
    pub asymmetry: Asymmetry,
    pub anchor: Anchor,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct PolicySettings {
    pub kind: PolicyKind,
    pub value: PolicyValue,
    every_updates: OrAuto<u64>,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PolicyKind {
    Gaussian,
    Deterministic,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PolicyValue {
    Min,
    Mean,
    First,
}

impl PolicyValue {
    /// [1, B].
    pub fn of(
        self,
        critic: &Critic,
        observation: &Inputs,
        action: Tensor<3>,
        random: Option<&mut Random>,
    ) -> Tensor<2> {
        match self {
            Self::Min => critic.values(observation, Some(action), random).min_dim(0),
            Self::Mean => critic.values(observation, Some(action), random).mean_dim(0),
            Self::First => critic.select_members(&[0]).values(observation, Some(action), random).narrow(0, 0, 1),
        }
    }
}

impl PolicySettings {
    /// Updates between policy steps.
    pub fn period(&self, utd: f64) -> u64 {
        self.every_updates.0.unwrap_or((utd.round() as u64).max(1))
    }
}

impl Settings {
    pub fn new_critic(&self, task: &Task, random: &mut Random) -> Critic {
        Critic::new(
            "critic",
            task,
            (self.ensemble.members, task.actions.size(), self.ensemble.heads),
            self.critic,
            random,
        )
    }
}

impl Skeleton for Settings {
    fn agent(&self, task: Task, random: Random) -> Box<dyn Agent> {
        Box::new(ActorCritic::new(task, self.clone(), random))
    }

    fn policy(&self, task: Task, random: Random) -> Box<dyn Policy> {
        match self.policy.kind {
            PolicyKind::Gaussian => Acting::boxed(task, random, TanhGaussian::new),
            PolicyKind::Deterministic => {
                Acting::boxed(task, random, |task, random| Deterministic::new("policy", task, self.noise, random))
            }
        }
    }

    fn check_fits(&self, task: &Task) -> Result<(), Invalid> {
        let members = self.ensemble.members * task.settings.target.copies;
        task.check_size(members, self.ensemble.heads.max(2 * task.actions.size()), 1)
    }

    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let Self { critic, policy, temperature, blend, .. } = self;
        self.noise.check()?;
        self.asymmetry.check(self.loss, true)?;
        self.anchor.check(shared)?;
        self.ensemble.check()?;
        require!(
            (0.0..1.0).contains(&critic.dropout),
            "critic.dropout is {}; it must be at least 0 and below 1",
            critic.dropout
        );
        require!(policy.every_updates.0 != Some(0), "policy.every_updates is 0; it must be at least 1, or \"auto\"");
        positive("temperature.initial", temperature.initial)?;
        require!(temperature.target_entropy.0.is_none_or(f32::is_finite), "temperature.target_entropy must be finite");
        share("blend.lambda", blend.lambda)?;
        positive("blend.value_temperature", blend.value_temperature)?;
        require!(
            blend.expectile > 0.0 && blend.expectile < 1.0,
            "blend.expectile is {}; it must be above 0 and below 1",
            blend.expectile
        );
        require!(
            blend.rule == BlendRule::Off || !shared.prioritized,
            "BAC's blend learns from how often each action appears in replay, which priorities would \
             distort; set prioritized = false or blend.rule = \"off\""
        );
        Ok(())
    }
}
