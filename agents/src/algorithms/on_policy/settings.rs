//! The on-policy family's settings. `presets/parts/on-policy.toml` says what each means.

use burn::tensor::Tensor;
use covey_kernels::{Activation, Precision};
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::OnPolicy;
use super::factored::Factored;
use super::minibatches::Minibatch;
use super::state_critic::{CriticKind, CriticSettings};
use super::stochastic::{PolicyOptions, Stochastic};
use super::trust_region::TrustRegion;
use super::uncertainty_weights::Certainty;
use crate::agent::{Acting, Agent, AgentBuilder, Policy};
use crate::base::settings::{OrAuto, SharedSettings, not_negative, positive, unit_interval};
use crate::base::{Random, to_scalar};
use crate::data::AgentSpec;
use crate::data::rollouts::Rounds;

#[derive(Debug, Clone, Deserialize)]
pub struct Settings {
    pub epochs: usize,
    pub lambda: f32,
    pub normalize_rewards: bool,
    pub advantages_by_round: bool,
    rollout: RolloutSettings,
    pub policy: PolicySettings,
    pub trust_region: TrustRegion,
    pub critic: CriticSettings,
    pub certainty: Certainty,
}

#[derive(Debug, Clone, Copy, Deserialize)]
struct RolloutSettings {
    steps: u64,
    max_lag: u64,
}

#[derive(Debug, Clone, Deserialize)]
pub struct PolicySettings {
    pub step: PolicyStep,
    pub clip: f32,
    pub entropy_weight: f32,
    kl_stop: f32,
    log_std: OrAuto<f32>,
    max_hidden: Vec<usize>,
    activation: OrAuto<Activation>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PolicyStep {
    Clipped,
    TrustRegion,
}

impl PolicySettings {
    /// Whether the policy that gave the `outputs` has diverged by more than `kl_stop` from the policy at the start of
    /// the update, which under a lag is not the one that acted.
    pub fn exceeds_kl_stop(&self, distribution: &Factored, outputs: &Tensor<3>, batch: &Minibatch) -> bool {
        if self.kl_stop == 0.0 {
            return false;
        }
        let log_probs = distribution.log_prob(outputs.clone().inner(), batch.samples.clone());
        let approximate_kl = to_scalar((batch.start_log_probs() - log_probs).mean());
        approximate_kl > self.kl_stop
    }
}

impl Settings {
    /// The `spec` with the policy's own hidden layers and activation.
    pub fn policy_spec(&self, spec: &AgentSpec) -> AgentSpec {
        let mut spec = spec.clone().with_hidden_at_most(&self.policy.max_hidden);
        spec.settings.activation = self.policy.activation.0.unwrap_or(spec.settings.activation);
        spec
    }

    pub fn new_policy(&self, spec: &AgentSpec, random: &mut Random) -> Stochastic {
        let options = PolicyOptions {
            log_std: self.policy.log_std.0,
            has_trunk: self.critic.shares_trunk,
            samples_in_evaluation: false,
        };
        Stochastic::new(&self.policy_spec(spec), options, random)
    }
}

impl AgentBuilder for Settings {
    fn agent(&self, spec: AgentSpec, random: Random) -> Box<dyn Agent> {
        Box::new(OnPolicy::new(spec, self.clone(), random))
    }

    fn policy(&self, spec: AgentSpec, random: Random) -> Box<dyn Policy> {
        Acting::boxed(spec, random, |spec, random| self.new_policy(spec, random))
    }

    fn rounds(&self) -> Option<Rounds> {
        Some(Rounds { quota: self.rollout.steps, max_episode_steps: None, max_lag: self.rollout.max_lag })
    }

    fn check_fits(&self, spec: &AgentSpec) -> Result<(), Invalid> {
        let CriticSettings { kind, members, atoms, particles, .. } = self.critic;
        let floats_per_step = spec.observations.features().max(2 * particles);
        let steps = self.rollout.steps as usize;
        require!(
            floats_per_step.saturating_mul(steps) <= 1 << 30,
            "a round of {steps} steps is too large; lower rollout.steps"
        );
        let mut spec = spec.clone();
        spec.settings.batch_size = spec.settings.batch_size.min(steps);
        let outputs = (2 * spec.actions.size()).max(3 * atoms);
        let rows_per_step = if kind == CriticKind::Implicit { atoms } else { 1 };
        spec.check_size(members + 1, outputs, rows_per_step)
    }

    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let Self { epochs, policy, critic, .. } = self;
        require!((1..=10_000).contains(epochs), "epochs is {epochs}; it must be 1 to 10000");
        unit_interval("lambda", self.lambda)?;
        positive("policy.clip", policy.clip)?;
        not_negative("policy.entropy_weight", policy.entropy_weight)?;
        not_negative("policy.kl_stop", policy.kl_stop)?;
        require!(policy.log_std.0.is_none_or(|log| log.abs() <= 10.0), "policy.log_std must be -10 to 10, or \"auto\"");
        AgentSpec::check_max_hidden(&policy.max_hidden)?;
        self.trust_region.check()?;
        critic.check()?;
        self.certainty.check(critic)?;
        if policy.step == PolicyStep::TrustRegion {
            require!(
                critic.epochs > 0,
                "a trust-region step moves only the policy; give the critic its own critic.epochs"
            );
            require!(
                self.rollout.max_lag == 0,
                "a trust region is drawn around the policy that acted; set rollout.max_lag = 0"
            );
            require!(
                shared.precision == Precision::F32,
                "a trust-region step takes small differences, which need precision = \"f32\""
            );
        }
        Ok(())
    }
}
