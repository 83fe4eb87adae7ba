//! An actor-critic with anchored critics in place of target networks, guided by a search over actions.
//!
//! From "GRAC: Self-Guided and Self-Regularized Actor-Critic" (Shao et al.). Where the paper and its
//! authors' code differ, this follows the code.

mod guided;
mod search;
#[cfg(test)]
mod tests;

use std::f32::consts::TAU;

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use crate::agent::{Acting, Agent, Entry, Policy, Prediction, Probe, Skeleton, parts};
use crate::base::settings::{SharedSettings, not_negative};
use crate::base::{ActionKind, Random, Report, Unread, to_host};
use crate::data::{Task, Transitions};
use crate::nn::{Archive, Network};
use crate::optim::{Anchor, Trained};
use crate::value::{Asymmetry, Critic, CriticLoss, Loss, PolicyValue};
use guided::{ClippedGaussian, Guided};
use search::{Search, better};

pub const SKELETON: Entry =
    Entry::of::<Settings>(&[ActionKind::Continuous], parts!["loss", "anchor", "continuous", "grac"]);

/// Caps how hard one row pulls the policy towards what the search found.
const MAX_ADVANTAGE: f32 = 20.0;

#[derive(Debug, Clone, Deserialize)]
pub struct Settings {
    search: Search,
    policy: PolicySettings,
    anchor: Anchor,
    loss: Loss,
    asymmetry: Asymmetry,
}

#[derive(Debug, Clone, Copy, Deserialize)]
struct PolicySettings {
    value: PolicyValue,
    value_weight: f32,
    search_weight: f32,
    rate_share: f32,
}

struct Grac {
    task: Task,
    settings: Settings,
    policy: Trained<ClippedGaussian>,
    /// Two members.
    critic: Trained<Critic>,
    loss: CriticLoss,
    random: Random,
}

impl Grac {
    fn new(task: Task, settings: Settings, mut random: Random) -> Self {
        let Guided { policy, critic, .. } = Guided::new(&task, settings.search, &mut random);
        Self {
            policy: Trained::new(policy, task.settings.optimizer),
            critic: Trained::new(critic, task.settings.optimizer),
            loss: CriticLoss::new(settings.loss, settings.asymmetry, &task.device),
            task,
            settings,
            random,
        }
    }

    /// The target [1, B], and the next action: the policy's or the search's, whichever has the higher least value.
    fn target(&mut self, rows: &Transitions) -> (Tensor<2>, Tensor<3>) {
        let next = &rows.next_observation;
        let critic = &self.critic.online;
        let search = self.settings.search;
        let mut action = self.policy.online.sample(next, &mut self.random).action;
        if search.in_target {
            action = better(
                critic,
                next,
                action.clone(),
                search.run(&critic.select_members(&[1]), next, action, &mut self.random),
            );
        }
        (rows.bootstrap(critic.values(next, Some(action.clone()), None).min_dim(0)), action)
    }

    /// Gives the loss before the first step.
    fn train_critic(&mut self, rows: &Transitions, progress: f32, report: &mut Report) -> Tensor<1> {
        let (target, next_action) = self.target(rows);
        let anchor = self.settings.anchor;
        let (loss, values) =
            anchor.descend(&mut self.critic, (self.task.settings.rate_at(progress), progress), report, |critic| {
                let played = critic.values(&rows.observation, Some(rows.action.clone()), None);
                let next =
                    anchor.is_on().then(|| critic.values(&rows.next_observation, Some(next_action.clone()), None));
                (rows.weighted_mean(self.loss.terms(played.clone() - target.clone())) * 2.0, next, played.inner())
            });
        report.record("critic_loss", loss.clone());
        report.record("q_mean", values.clone().mean());
        self.loss.conclude(values - target, rows, report);
        loss
    }

    fn train_policy(&mut self, rows: &Transitions, rate: f32, report: &mut Report) {
        let seen = &rows.observation;
        let own = self.settings.policy;
        let first = self.critic.online.select_members(&[0]);
        let (loss, advantage) = self.policy.descend(rate, |policy| {
            let sample = policy.sample(seen, &mut self.random);
            let start = sample.action.clone().inner();
            let found = self.settings.search.run(&first, seen, start.clone(), &mut self.random);
            let [after, before] = [found.clone(), start].map(|action| first.values(seen, Some(action), None));
            let advantage = (after - before).clamp(0.0, MAX_ADVANTAGE);
            let value = own.value.of(&self.critic.online, seen, sample.action, None) * own.value_weight;
            (
                policy_loss(value, advantage.clone() * own.search_weight, found, sample.mean, sample.deviation),
                advantage.mean(),
            )
        });
        report.record("policy_loss", loss);
        report.record("search_advantage", advantage);
    }
}

/// -mean(value + advantage * the log-density of `found`, averaged over the action's dimensions).
fn policy_loss(
    value: Tensor<2>,
    advantage: Tensor<2>,
    found: Tensor<3>,
    mean: Tensor<3>,
    deviation: Tensor<3>,
) -> Tensor<1> {
    let log_density = (((found - mean) / deviation.clone()).square() + TAU.ln()) * -0.5 - deviation.log();
    (value + advantage * log_density.mean_dim(2).squeeze_dim::<2>(2)).mean().neg()
}

impl Agent for Grac {
    fn update(&mut self, rows: &Transitions, progress: f32) -> Report {
        let mut report = Report::default();
        // The policy moves less while the critics are far off.
        let critic_loss: f32 = self.train_critic(rows, progress, &mut report).into_scalar();
        let rate = self.task.settings.rate_at(progress) * self.settings.policy.rate_share / (1.0 + critic_loss);
        self.train_policy(rows, rate, &mut report);
        report
    }

    fn weights(&self) -> Unread {
        Guided { policy: self.policy.online.clone(), critic: self.critic.online.clone(), search: self.settings.search }
            .unread()
    }

    fn probe(&self) -> Option<Probe> {
        let policy = self.policy.online.clone();
        let critic = self.critic.online.clone();
        Some(Probe::new(&self.task, move |task, observation, random| {
            let action = policy.sample(observation, random).mean;
            let values = critic.values(observation, Some(action.clone()), None);
            Prediction { actions: task.actions.column_of_units(&to_host(action)), values, bonus: None, returns: None }
        }))
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { task: _, settings: _, policy, critic, loss, random } = self;
        policy.exchange("policy", archive)?;
        critic.exchange("critic", archive)?;
        loss.exchange(archive)?;
        archive.value("random", random)
    }
}

impl Skeleton for Settings {
    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let PolicySettings { value_weight, search_weight, rate_share, .. } = self.policy;
        not_negative("policy.value_weight", value_weight)?;
        not_negative("policy.search_weight", search_weight)?;
        not_negative("policy.rate_share", rate_share)?;
        require!(
            value_weight + search_weight > 0.0,
            "policy.value_weight and policy.search_weight are both 0, so the policy has no loss"
        );
        shared.require_no_target("GRAC's anchor")?;
        self.search.check()?;
        self.anchor.check(shared)?;
        self.asymmetry.check_for(self.loss)
    }

    fn check_fits(&self, task: &Task) -> Result<(), Invalid> {
        task.check_size(2, 2 * task.actions.size(), self.search.candidates)
    }

    fn agent(&self, task: Task, random: Random) -> Box<dyn Agent> {
        Box::new(Grac::new(task, self.clone(), random))
    }

    fn policy(&self, task: Task, random: Random) -> Box<dyn Policy> {
        Acting::boxed(task, random, |task, random| Guided::new(task, self.search, random))
    }
}
