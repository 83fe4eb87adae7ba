//! The on-policy family: a stochastic policy that learns from each round's advantages, and a critic of states.
//!
//! With its defaults this is "Proximal Policy Optimization Algorithms" (Schulman, Wolski, Dhariwal, Radford and Klimov).

mod action_distribution;
mod advantage;
pub mod cvar_var;
mod minibatches;
mod mixture;
mod normality;
mod ppo_loss;
mod reward_scale;
mod sample_replacement;
mod settings;
mod state_critic;
pub(crate) mod stochastic;
#[cfg(test)]
mod tests;
mod trust_region;
mod uncertainty_weights;

use burn::tensor::Tensor;
use covey_proto::Invalid;

use crate::agent::{Agent, Family, Prediction, Probe, parts};
use crate::base::{ActionKind, DeviceMetrics, LazyWeights, Random, to_host};
use crate::data::rollouts::Rollout;
use crate::data::{AgentSpec, Transitions};
use crate::nn::{Network, StateVisitor};
use crate::optim::{TrainState, joint_gradient_step};
use minibatches::{Minibatch, RolloutBatch};
use reward_scale::RewardScale;
use settings::PolicyStep;
pub use settings::Settings;
use state_critic::StateCritic;
use stochastic::Stochastic;

pub const FAMILY: Family = Family {
    is_on_policy: true,
    ..Family::of::<Settings>(&[ActionKind::Discrete, ActionKind::Continuous], parts!["on-policy"])
};

pub struct OnPolicy {
    spec: AgentSpec,
    settings: Settings,
    policy: TrainState<Stochastic>,
    critic: TrainState<StateCritic>,
    rewards: RewardScale,
    random: Random,
}

impl OnPolicy {
    pub fn new(spec: AgentSpec, settings: Settings, mut random: Random) -> Self {
        Self {
            policy: TrainState::new(settings.new_policy(&spec, &mut random), spec.settings.optimizer),
            critic: TrainState::new(StateCritic::new(&spec, &settings, &mut random), spec.settings.optimizer),
            rewards: RewardScale::new(settings.normalize_rewards),
            spec,
            settings,
            random,
        }
    }

    /// All that stays fixed through the round's steps.
    fn prepare(&mut self, batch: &Transitions, rollout: &Rollout, metrics: &mut DeviceMetrics) -> RolloutBatch {
        let policy = &self.policy.online;
        let critic = &self.critic.online;
        let settings = &self.settings;
        let rollout = Rollout { rewards: self.rewards.scaled(rollout), ..rollout.clone() };
        let [now, next] = [&batch.observation, &batch.next_observation]
            .map(|observation| critic.estimate(policy, observation, &mut self.random));
        let weights = settings.certainty.weights(|| critic.doubts(&now));
        let (mut advantages, returns) =
            settings.certainty.advantages(&rollout, [&now.means, &next.means], settings.lambda, &weights);
        if settings.advantages_by_round {
            advantage::standardize(&mut advantages);
        }
        metrics.record_host("q_mean", advantage::mean(&now.means) * self.rewards.deviation(), &self.spec.device);
        if settings.certainty.is_on() {
            metrics.record_host("certainty", advantage::mean(&weights), &self.spec.device);
        }
        let targets = critic.targets(&rollout, [&now, &next], &returns, &mut self.random);
        RolloutBatch::new(batch.observation.clone(), rollout, advantages, targets)
    }

    /// PPO's epochs. The critic learns in the same steps, unless it has epochs of its own.
    fn climb_clipped(&mut self, rollout_batch: &RolloutBatch, start: &[f32], learning_rate: f32) {
        let Self { spec, settings, policy, critic, random, .. } = self;
        for _ in 0..settings.epochs {
            for rows in
                rollout_batch.minibatches(spec.settings.batch_size, start, !settings.advantages_by_round, random)
            {
                let mut objective = |policy: &Stochastic, critic: Option<&StateCritic>| {
                    let features = policy.features(&rows.observation);
                    let outputs = policy.outputs(features.clone());
                    if settings.policy.has_gone_too_far(policy.distribution, &outputs, &rows) {
                        return None;
                    }
                    let loss = ppo_loss::loss(
                        policy.distribution,
                        outputs,
                        &rows,
                        settings.policy.clip,
                        settings.policy.entropy_weight,
                    );
                    let of_critic =
                        critic.map(|critic| critic.loss(|| features, &rows, random) * settings.critic.weight);
                    Some(of_critic.into_iter().fold(loss, Tensor::add))
                };
                let has_stepped = match settings.critic.epochs {
                    0 => joint_gradient_step(
                        policy,
                        learning_rate,
                        critic,
                        learning_rate * settings.critic.rate_share,
                        |(policy, critic)| objective(policy, Some(critic)),
                    ),
                    _ => policy.gradient_step_if(learning_rate, |policy| objective(policy, None)),
                };
                if !has_stepped {
                    return;
                }
            }
        }
    }

    fn fit_critic(&mut self, rollout_batch: &RolloutBatch, start: &[f32], learning_rate: f32) {
        for _ in 0..self.settings.critic.epochs {
            for rows in rollout_batch.minibatches(self.spec.settings.batch_size, start, false, &mut self.random) {
                let features = || self.policy.online.features(&rows.observation);
                self.critic.gradient_step(learning_rate, |critic| (critic.loss(features, &rows, &mut self.random), ()));
            }
        }
    }

    /// Of the rows as they were acted on, under the policy as it is.
    fn log_probs(&self, batch: &Minibatch) -> (Tensor<2>, Tensor<3>) {
        let outputs = self.policy.online.outputs_in_parts(&batch.observation);
        (self.policy.online.distribution.log_prob(outputs.clone(), batch.samples.clone()), outputs)
    }

    fn report_on(&mut self, all: &Minibatch, metrics: &mut DeviceMetrics) {
        let policy = &self.policy.online;
        let (log_probs, outputs) = self.log_probs(all);
        let log_ratio =
            (log_probs - all.start_log_probabilities()).clamp(-ppo_loss::MAX_LOG_RATIO, ppo_loss::MAX_LOG_RATIO);
        let td_error = log_ratio.clone().exp() - 1.0;
        metrics.record(
            "policy_loss",
            ppo_loss::loss(policy.distribution, outputs.clone(), all, self.settings.policy.clip, 0.0),
        );
        metrics.record("entropy", policy.distribution.entropy(outputs).mean());
        metrics.record("kl", (td_error.clone() - log_ratio).mean());
        metrics.record("clipped_share", td_error.abs().greater_scalar(self.settings.policy.clip).float().mean());
        let some = all.narrow(0, all.batch_size().min(stochastic::ROWS_AT_ONCE));
        metrics.record(
            "critic_loss",
            self.critic.online.loss(|| policy.features(&some.observation), &some, &mut self.random),
        );
    }
}

impl Agent for OnPolicy {
    fn update(&mut self, batch: &Transitions, progress: f32) -> DeviceMetrics {
        let learning_rate = self.spec.settings.learning_rate_at(progress);
        let mut metrics = DeviceMetrics::default();
        let Some(rollout) = &batch.rollout else { return metrics };
        let rollout_batch = self.prepare(batch, rollout, &mut metrics);
        let start = to_host(self.log_probs(&rollout_batch.whole(&rollout.log_probs)).0);
        metrics.record_host("behaviour_gap", rollout.behavior_gap(&start), &self.spec.device);
        let all = rollout_batch.whole(&start);
        match self.settings.policy.step {
            PolicyStep::Clipped => self.climb_clipped(&rollout_batch, &start, learning_rate),
            PolicyStep::TrustRegion => self.settings.trust_region.climb(&mut self.policy.online, &all),
        }
        self.fit_critic(&rollout_batch, &start, learning_rate * self.settings.critic.rate_share);
        self.report_on(&all, &mut metrics);
        metrics
    }

    fn weights(&self) -> LazyWeights {
        (self.policy.online.clone(), self.rewards.as_weights()).lazy_weights()
    }

    fn probe(&self) -> Option<Probe> {
        let policy = self.policy.online.clone();
        let critic = self.critic.online.clone();
        let scale = self.rewards.deviation();
        Some(Probe::new(&self.spec, move |spec, observation, random| {
            let (values, returns) = critic.predict_for_probe(&policy, observation);
            let returns = returns.map(|returns| returns.map_members(|values| values * scale));
            Prediction {
                actions: policy.explore(spec, observation, random).0,
                values: values * scale,
                bonus: None,
                returns,
            }
        }))
    }

    fn exchange(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { spec: _, settings: _, policy, critic, rewards, random } = self;
        policy.visit_state("policy", visitor)?;
        critic.visit_state("critic", visitor)?;
        visitor.value("rewards", rewards)?;
        visitor.value("random", random)
    }
}
