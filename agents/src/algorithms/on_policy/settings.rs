//! The on-policy skeleton's settings. `presets/parts/on-policy.toml` says what each means.

use burn::tensor::Tensor;
use covey_kernels::{Activation, Precision};
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::OnPolicy;
use super::certainty::Certainty;
use super::density::Family;
use super::minibatches::Minibatch;
use super::state_critic::{CriticKind, CriticSettings};
use super::stochastic::{Form, Stochastic};
use super::trust_region::TrustRegion;
use crate::agent::{Acting, Agent, Policy, Skeleton};
use crate::base::Random;
use crate::base::settings::{OrAuto, SharedSettings, not_negative, positive, share};
use crate::data::Task;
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
    /// From the policy at the start of the update, which under a lag is not the one that acted.
    pub fn has_gone_too_far(&self, family: Family, outputs: &Tensor<3>, rows: &Minibatch) -> bool {
        let now = || family.log_probability(outputs.clone().inner(), rows.samples.clone());
        self.kl_stop > 0.0 && (rows.start_log_probabilities() - now()).mean().into_scalar::<f32>() > self.kl_stop
    }
}

impl Settings {
    /// With the policy's own layers.
    pub fn policy_task(&self, task: &Task) -> Task {
        let mut task = task.clone().with_hidden_at_most(&self.policy.max_hidden);
        task.settings.activation = self.policy.activation.0.unwrap_or(task.settings.activation);
        task
    }

    pub fn new_policy(&self, task: &Task, random: &mut Random) -> Stochastic {
        let form =
            Form { log_std: self.policy.log_std.0, has_trunk: self.critic.shares_trunk, samples_in_evaluation: false };
        Stochastic::new(&self.policy_task(task), form, random)
    }
}

impl Skeleton for Settings {
    fn agent(&self, task: Task, random: Random) -> Box<dyn Agent> {
        Box::new(OnPolicy::new(task, self.clone(), random))
    }

    fn policy(&self, task: Task, random: Random) -> Box<dyn Policy> {
        Acting::boxed(task, random, |task, random| self.new_policy(task, random))
    }

    fn rounds(&self) -> Option<Rounds> {
        Some(Rounds { quota: self.rollout.steps, max_episode_steps: None, max_lag: self.rollout.max_lag })
    }

    fn check_fits(&self, task: &Task) -> Result<(), Invalid> {
        let CriticSettings { kind, members, atoms, particles, .. } = self.critic;
        let floats = task.observations.features().max(2 * particles);
        let steps = self.rollout.steps as usize;
        require!(floats.saturating_mul(steps) <= 1 << 30, "a round of {steps} steps is too large; lower rollout.steps");
        let mut task = task.clone();
        task.settings.batch_size = task.settings.batch_size.min(steps);
        task.check_size(
            members + 1,
            (2 * task.actions.size()).max(3 * atoms),
            if kind == CriticKind::Implicit { atoms } else { 1 },
        )
    }

    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let Self { epochs, policy, critic, .. } = self;
        require!((1..=10_000).contains(epochs), "epochs is {epochs}; it must be 1 to 10000");
        share("lambda", self.lambda)?;
        positive("policy.clip", policy.clip)?;
        not_negative("policy.entropy_weight", policy.entropy_weight)?;
        not_negative("policy.kl_stop", policy.kl_stop)?;
        require!(policy.log_std.0.is_none_or(|log| log.abs() <= 10.0), "policy.log_std must be -10 to 10, or \"auto\"");
        Task::check_max_hidden(&policy.max_hidden)?;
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
