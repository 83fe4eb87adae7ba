//! The actor-critic family's settings. `presets/parts/actor-critic.toml` says what each means.

use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::cloning::CloningSettings;
use super::critics::bac::{BlendRule, BlendSettings};
use super::critics::distributional::DistributionalCritics;
use super::critics::ensemble_rule::Ensemble;
use super::critics::scalar::ScalarCritics;
use super::policies::temperature::TemperatureSettings;
use super::policies::{denoising, diffusion, noise_fed, uniformity};
use super::{ActorCritic, policies};
use crate::agent::{Agent, AgentBuilder, Noise, Policy};
use crate::base::Random;
use crate::base::settings::{OrAuto, SharedSettings, not_negative, positive, unit_interval};
use crate::data::AgentSpec;
use crate::optim::Anchor;
use crate::value::distributional::{HeadKind, HeadSettings, Quantiles, Risk, Support};
use crate::value::{Asymmetry, Critic, CriticSettings, CriticShape, Loss, PolicyValue, value_loss};

#[derive(Debug, Clone, Deserialize)]
pub struct Settings {
    pub ensemble: Ensemble,
    pub critic: CriticSettings,
    pub head: HeadKind,
    categorical: Support,
    quantiles: Quantiles,
    risk: Risk,
    pub policy: PolicySettings,
    pub temperature: TemperatureSettings,
    pub noise: Noise,
    pub noise_fed: noise_fed::Settings,
    pub uniformity: uniformity::Settings,
    pub denoising: denoising::Settings,
    pub diffusion: diffusion::Settings,
    pub blend: BlendSettings,
    #[serde(default)]
    pub cloning: CloningSettings,
    pub loss: Loss,
    pub asymmetry: Asymmetry,
    pub anchor: Anchor,
}

#[derive(Debug, Clone, Deserialize)]
pub struct PolicySettings {
    pub kind: PolicyKind,
    pub value: PolicyValue,
    every_updates: OrAuto<u64>,
    pub target: bool,
    pub rate_share: f32,
    pub max_hidden: Vec<usize>,
    pub by_fraction: bool,
    pub move_fractions: bool,
    split_entropy: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PolicyKind {
    Gaussian,
    Deterministic,
    NoiseFed,
    Denoising,
    Diffusion,
}

impl PolicySettings {
    /// A denoising policy has its actions valued at next observations too, for which replay has no action.
    pub fn can_clone(&self) -> bool {
        self.kind != PolicyKind::Denoising
    }

    /// The number of updates between policy steps. By default the policy steps once for each environment step.
    pub fn delay(&self, utd: f64) -> u64 {
        self.every_updates.0.unwrap_or((utd.round() as u64).max(1))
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

    /// The number of returns that each critic predicts: 2 if it predicts rewards and entropy apart, which only a risk
    /// measure calls for, and otherwise 1.
    pub fn streams(&self) -> usize {
        let is_soft = self.policy.kind == PolicyKind::Gaussian && self.temperature.in_target;
        if is_soft && self.policy.split_entropy && !self.risk.is_neutral() { 2 } else { 1 }
    }

    /// A new ensemble of scalar critics.
    pub fn new_critic(&self, spec: &AgentSpec, random: &mut Random) -> Critic {
        let Ensemble { members, heads, .. } = self.ensemble;
        let shape = CriticShape { members, action_inputs: spec.actions.size(), heads };
        Critic::new("critic", spec, shape, self.critic, random)
    }
}

impl AgentBuilder for Settings {
    fn agent(&self, spec: AgentSpec, random: Random) -> Box<dyn Agent> {
        match self.head {
            HeadKind::Scalar => Box::new(ActorCritic::<ScalarCritics>::new(spec, self.clone(), random)),
            _ => Box::new(ActorCritic::<DistributionalCritics>::new(spec, self.clone(), random)),
        }
    }

    fn policy(&self, spec: AgentSpec, random: Random) -> Box<dyn Policy> {
        policies::acting(spec, self, random)
    }

    fn check_fits(&self, spec: &AgentSpec) -> Result<(), Invalid> {
        let samples = self.uniformity.samples;
        let action_size = spec.actions.size();
        match self.policy.kind {
            PolicyKind::NoiseFed => spec.check_size(1, action_size.max(samples), samples)?,
            PolicyKind::Diffusion => spec.check_size(1, action_size, self.diffusion.steps)?,
            _ => spec.check_size(1, 2 * action_size, 2)?,
        }
        let networks = self.ensemble.members * spec.settings.target.copies;
        let distributions = self.streams() * self.ensemble.heads;
        self.head().check_size(spec, networks, distributions)
    }

    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let Self { critic, policy, blend, .. } = self;
        self.head().check()?;
        self.noise.check()?;
        self.noise_fed.check()?;
        self.uniformity.check()?;
        self.denoising.check()?;
        self.diffusion.check()?;
        self.temperature.check()?;
        self.asymmetry.check()?;
        self.anchor.check(shared)?;
        self.ensemble.check(&self.head())?;
        require!(
            self.head == HeadKind::Scalar
                || (blend.rule == BlendRule::Off && shared.target.copies == 1 && !self.anchor.is_on()),
            "the blend, target.copies and the anchor work on numbers, not on distributions; use head = \"scalar\""
        );
        require!(
            self.head != HeadKind::Categorical || self.streams() == 1,
            "the categorical head's grid is for rewards, not for entropy; set policy.split_entropy = false"
        );
        AgentSpec::check_max_hidden(&policy.max_hidden)?;
        positive("policy.rate_share", policy.rate_share)?;
        not_negative("cloning.alpha", self.cloning.alpha)?;
        require!(
            self.cloning.alpha == 0.0 || policy.can_clone(),
            "a denoising policy starts from replay's actions already; set cloning.alpha = 0"
        );
        require!(
            (0.0..1.0).contains(&critic.dropout),
            "critic.dropout is {}; it must be at least 0 and below 1",
            critic.dropout
        );
        require!(policy.every_updates.0 != Some(0), "policy.every_updates is 0; it must be at least 1, or \"auto\"");
        unit_interval("blend.lambda", blend.lambda)?;
        positive("blend.value_temperature", blend.value_temperature)?;
        value_loss::check_expectile("blend.expectile", blend.expectile)?;
        require!(
            blend.rule == BlendRule::Off || !shared.prioritized,
            "BAC's blend learns from how often each action appears in replay, which priorities would \
             distort; set prioritized = false or blend.rule = \"off\""
        );
        Ok(())
    }
}
