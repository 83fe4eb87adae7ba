//! The on-policy skeleton: a stochastic policy that learns from each round's advantages, and a critic of states.
//!
//! With its defaults this is "Proximal Policy Optimization Algorithms" (Schulman, Wolski, Dhariwal, Radford and Klimov).

mod advantage;
mod certainty;
mod clipped;
pub mod cvar_var;
mod density;
mod minibatches;
mod mixture;
mod normality;
mod reward_scale;
mod sample_replacement;
mod settings;
mod state_critic;
pub(crate) mod stochastic;
#[cfg(test)]
mod tests;
mod trust_region;

use burn::tensor::Tensor;
use covey_proto::Invalid;

use crate::agent::{Agent, Entry, Prediction, Probe, parts};
use crate::base::{ActionKind, Random, Report, Unread, to_host};
use crate::data::rollouts::Rollout;
use crate::data::{Task, Transitions};
use crate::nn::{Archive, Network};
use crate::optim::{Trained, descend_together};
use minibatches::{Lessons, Minibatch};
use reward_scale::RewardScale;
use settings::PolicyStep;
pub use settings::Settings;
use state_critic::StateCritic;
use stochastic::Stochastic;

pub const SKELETON: Entry = Entry {
    is_on_policy: true,
    ..Entry::of::<Settings>(&[ActionKind::Discrete, ActionKind::Continuous], parts!["on-policy"])
};

pub struct OnPolicy {
    task: Task,
    settings: Settings,
    policy: Trained<Stochastic>,
    critic: Trained<StateCritic>,
    rewards: RewardScale,
    random: Random,
}

impl OnPolicy {
    pub fn new(task: Task, settings: Settings, mut random: Random) -> Self {
        Self {
            policy: Trained::new(settings.new_policy(&task, &mut random), task.settings.optimizer),
            critic: Trained::new(StateCritic::new(&task, &settings, &mut random), task.settings.optimizer),
            rewards: RewardScale::new(settings.normalize_rewards),
            task,
            settings,
            random,
        }
    }

    /// All that stays fixed through the round's steps.
    fn prepare(&mut self, rows: &Transitions, rollout: &Rollout, report: &mut Report) -> Lessons {
        let policy = &self.policy.online;
        let critic = &self.critic.online;
        let settings = &self.settings;
        let rollout = Rollout { rewards: self.rewards.scaled(rollout), ..rollout.clone() };
        let [now, next] =
            [&rows.observation, &rows.next_observation].map(|seen| critic.estimate(policy, seen, &mut self.random));
        let weights = settings.certainty.weights(|| critic.doubts(&now));
        let (mut advantages, returns) =
            settings.certainty.advantages(&rollout, [&now.means, &next.means], settings.lambda, &weights);
        if settings.advantages_by_round {
            advantage::standardise(&mut advantages);
        }
        report.record_host("q_mean", advantage::mean(&now.means) * self.rewards.deviation(), &self.task.device);
        if settings.certainty.is_on() {
            report.record_host("certainty", advantage::mean(&weights), &self.task.device);
        }
        let targets = critic.targets(&rollout, [&now, &next], &returns, &mut self.random);
        Lessons::new(rows.observation.clone(), rollout, advantages, targets)
    }

    /// PPO's epochs. The critic learns in the same steps, unless it has epochs of its own.
    fn climb_clipped(&mut self, lessons: &Lessons, start: &[f32], rate: f32) {
        let Self { task, settings, policy, critic, random, .. } = self;
        for _ in 0..settings.epochs {
            for rows in lessons.minibatches(task.settings.batch_size, start, !settings.advantages_by_round, random) {
                let mut objective = |policy: &Stochastic, critic: Option<&StateCritic>| {
                    let features = policy.features(&rows.observation);
                    let outputs = policy.outputs(features.clone());
                    if settings.policy.has_gone_too_far(policy.family, &outputs, &rows) {
                        return None;
                    }
                    let loss = clipped::loss(
                        policy.family,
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
                    0 => descend_together(
                        (policy, rate),
                        (critic, rate * settings.critic.rate_share),
                        |(policy, critic)| objective(policy, Some(critic)),
                    ),
                    _ => policy.descend_if(rate, |policy| objective(policy, None)),
                };
                if !has_stepped {
                    return;
                }
            }
        }
    }

    fn fit_critic(&mut self, lessons: &Lessons, start: &[f32], rate: f32) {
        for _ in 0..self.settings.critic.epochs {
            for rows in lessons.minibatches(self.task.settings.batch_size, start, false, &mut self.random) {
                let features = || self.policy.online.features(&rows.observation);
                self.critic.descend(rate, |critic| (critic.loss(features, &rows, &mut self.random), ()));
            }
        }
    }

    /// Of the rows as they were acted on, under the policy as it is.
    fn log_probabilities(&self, rows: &Minibatch) -> (Tensor<2>, Tensor<3>) {
        let outputs = self.policy.online.outputs_in_parts(&rows.observation);
        (self.policy.online.family.log_probability(outputs.clone(), rows.samples.clone()), outputs)
    }

    fn report_on(&mut self, all: &Minibatch, report: &mut Report) {
        let policy = &self.policy.online;
        let (log_probabilities, outputs) = self.log_probabilities(all);
        let log_ratio =
            (log_probabilities - all.start_log_probabilities()).clamp(-clipped::MAX_LOG_RATIO, clipped::MAX_LOG_RATIO);
        let excess = log_ratio.clone().exp() - 1.0;
        report
            .record("policy_loss", clipped::loss(policy.family, outputs.clone(), all, self.settings.policy.clip, 0.0));
        report.record("entropy", policy.family.entropy(outputs).mean());
        report.record("kl", (excess.clone() - log_ratio).mean());
        report.record("clipped_share", excess.abs().greater_scalar(self.settings.policy.clip).float().mean());
        let some = all.narrow(0, all.rows().min(stochastic::ROWS_AT_ONCE));
        report.record(
            "critic_loss",
            self.critic.online.loss(|| policy.features(&some.observation), &some, &mut self.random),
        );
    }
}

impl Agent for OnPolicy {
    fn update(&mut self, rows: &Transitions, progress: f32) -> Report {
        let rate = self.task.settings.rate_at(progress);
        let mut report = Report::default();
        let Some(rollout) = &rows.rollout else { return report };
        let lessons = self.prepare(rows, rollout, &mut report);
        let start = to_host(self.log_probabilities(&lessons.whole(&rollout.log_probabilities)).0);
        report.record_host("behaviour_gap", rollout.behaviour_gap(&start), &self.task.device);
        let all = lessons.whole(&start);
        match self.settings.policy.step {
            PolicyStep::Clipped => self.climb_clipped(&lessons, &start, rate),
            PolicyStep::TrustRegion => self.settings.trust_region.climb(&mut self.policy.online, &all),
        }
        self.fit_critic(&lessons, &start, rate * self.settings.critic.rate_share);
        self.report_on(&all, &mut report);
        report
    }

    fn weights(&self) -> Unread {
        (self.policy.online.clone(), self.rewards.as_weights()).unread()
    }

    fn probe(&self) -> Option<Probe> {
        let policy = self.policy.online.clone();
        let critic = self.critic.online.clone();
        let scale = self.rewards.deviation();
        Some(Probe::new(&self.task, move |task, observation, random| {
            let (values, returns) = critic.predict_for_probe(&policy, observation);
            let returns = returns.map(|returns| returns.map_members(|values| values * scale));
            Prediction {
                actions: policy.explore(task, observation, random).0,
                values: values * scale,
                bonus: None,
                returns,
            }
        }))
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { task: _, settings: _, policy, critic, rewards, random } = self;
        policy.exchange("policy", archive)?;
        critic.exchange("critic", archive)?;
        archive.value("rewards", rewards)?;
        archive.value("random", random)
    }
}
