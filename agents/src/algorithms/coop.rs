//! Several actor-critic pairs, each actor drawn towards any rival that scores higher.
//!
//! From "A Competitive-Cooperative Actor-Critic Framework for Reinforcement Learning".

mod bases;
mod team;
#[cfg(test)]
mod tests;

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use crate::agent::{Acting, Agent, Deterministic, Entry, Mode, Noise, Policy, Prediction, Probe, Skeleton, parts};
use crate::base::settings::{SharedSettings, not_negative};
use crate::base::{ActionKind, Random, Report, Unread, to_host};
use crate::data::{Task, Transitions};
use crate::nn::{Archive, Network};
use crate::optim::Trained;
use crate::value::{Asymmetry, Critic, CriticLoss, Loss};
use bases::Base;
use team::Team;

pub const SKELETON: Entry =
    Entry::of::<Settings>(&[ActionKind::Continuous], parts!["loss", "noise", "continuous", "coop"]);

#[derive(Debug, Clone, Deserialize)]
pub struct Settings {
    imitation: Imitation,
    base: Base,
    noise: Noise,
    loss: Loss,
    asymmetry: Asymmetry,
}

#[derive(Debug, Clone, Copy, Deserialize)]
struct Imitation {
    pairs: usize,
    gate: Gate,
    weight: f32,
}

/// When an actor imitates a rival.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Gate {
    /// Variant I: the rival's critic gives the rival's action more than this critic gives this one.
    Rival,
    /// Variant II: this critic prefers the rival's action too. The paper's V(s) is on both sides of
    /// that comparison, so it is left out.
    Both,
    Always,
}

struct Pair {
    actor: Trained<Deterministic>,
    critic: Trained<Critic>,
}

struct Coop {
    task: Task,
    settings: Settings,
    pairs: Vec<Pair>,
    loss: CriticLoss,
    random: Random,
}

impl Gate {
    /// [1, B], from this pair's value, the rival's, and this critic's value of the rival's action.
    fn of(self, own: Tensor<2>, rivals: Tensor<2>, second_opinion: impl FnOnce() -> Tensor<2>) -> Tensor<2> {
        let is_better = ((rivals - own.clone()).sign() + 1.0) * 0.5;
        match self {
            Self::Rival => is_better,
            Self::Both => is_better * second_opinion().greater(own).float(),
            Self::Always => own.ones_like(),
        }
    }
}

/// The gated squared distance of `action` [1, B, A] from a rival's.
fn imitation_loss(action: Tensor<3>, rivals: Tensor<3>, gate: Tensor<2>) -> Tensor<1> {
    ((action - rivals).square().sum_dim(2).squeeze_dim::<2>(2) * gate).mean()
}

impl Coop {
    fn new(task: Task, settings: Settings, mut random: Random) -> Self {
        let optimizer = task.settings.optimizer;
        let target = task.settings.target;
        let pair = |(actor, critic)| Pair {
            actor: Trained::new(actor, optimizer).with_target(target),
            critic: Trained::new(critic, optimizer).with_target(target),
        };
        let pairs = Team::new(&task, &settings, &mut random).pairs.into_iter().map(pair).collect();
        Self { loss: CriticLoss::new(settings.loss, settings.asymmetry, &task.device), task, settings, pairs, random }
    }

    /// Gives the loss and each prediction's excess over its target.
    fn train_critic(&mut self, own: usize, rows: &Transitions, target: Tensor<2>, rate: f32) -> (Tensor<1>, Tensor<2>) {
        let played = |critic: &Critic| critic.values(&rows.observation, Some(rows.action.clone()), None);
        let agreement =
            self.settings.base.agreement().map(|weight| (weight, played(&self.pairs[1 - own].critic.online)));
        self.pairs[own].critic.descend(rate, |critic| {
            let values = played(critic);
            let pull = agreement.map(|(weight, others)| (values.clone() - others).square().mean() * weight);
            let excess = values - target;
            (pull.into_iter().fold(rows.weighted_mean(self.loss.terms(excess.clone())), Tensor::add), excess.inner())
        })
    }

    /// Gives the pair's mean value, and records how it stands to its rivals.
    fn train_actor(&mut self, own: usize, rows: &Transitions, rate: f32, report: &mut Report) -> Tensor<1> {
        let seen = &rows.observation;
        let Imitation { gate, weight, .. } = self.settings.imitation;
        let offer = |(_, Pair { actor, critic }): (usize, &Pair)| {
            let action = actor.online.action(seen);
            (critic.online.values(seen, Some(action.clone()), None), action)
        };
        let rivals: Vec<_> = self.pairs.iter().enumerate().filter(|&(other, _)| other != own).map(offer).collect();
        let Pair { actor, critic } = &mut self.pairs[own];
        let value_of = |action: &Tensor<3>| critic.online.values(seen, Some(action.clone()), None);
        let (loss, value) = actor.descend(rate, |actor| {
            let action = actor.action(seen);
            let value = value_of(&action);
            let mut loss = value.clone().mean().neg();
            for (rivals_value, rivals_action) in rivals {
                let open = gate.of(value.clone().inner(), rivals_value, || value_of(&rivals_action));
                report.record("imitation_gate", open.clone().mean());
                report.record("actor_distance", (action.clone().inner() - rivals_action.clone()).abs().mean());
                loss = loss + imitation_loss(action.clone(), rivals_action, open) * weight;
            }
            (loss, value.inner().mean())
        });
        report.record("policy_loss", loss);
        value
    }

    fn team(&self) -> Team {
        let pairs = self.pairs.iter().map(|pair| (pair.actor.online.clone(), pair.critic.online.clone())).collect();
        Team { pairs, scores_jointly: self.settings.base.scores_jointly() }
    }
}

impl Agent for Coop {
    /// Pairs take turns, so a later one meets rivals that have already learned from this batch.
    fn update(&mut self, rows: &Transitions, progress: f32) -> Report {
        let rate = self.task.settings.rate_at(progress);
        let mut report = Report::default();
        let mut excesses = Vec::new();
        let mut values = Vec::new();
        for (own, target) in self.settings.base.targets(&self.pairs, rows, &mut self.random).into_iter().enumerate() {
            let (loss, excess) = self.train_critic(own, rows, target.clone(), rate);
            report.record("critic_loss", loss);
            report.record("q_mean", (excess.clone() + target).mean());
            excesses.push(excess);
            values.push(self.train_actor(own, rows, rate, &mut report));
        }
        report.record("worst_actor_value", Tensor::cat(values, 0).min());
        self.loss.conclude(Tensor::cat(excesses, 0), rows, &mut report);
        report
    }

    fn weights(&self) -> Unread {
        self.team().unread()
    }

    fn probe(&self) -> Option<Probe> {
        let team = self.team();
        Some(Probe::new(&self.task, move |task, observation, random| {
            let action = team.choose(observation, Mode::Evaluate, random);
            Prediction {
                values: team.values(observation, &action),
                actions: task.actions.column_of_units(&to_host(action)),
                bonus: None,
                returns: None,
            }
        }))
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { task: _, settings: _, pairs, loss, random } = self;
        for (index, Pair { actor, critic }) in pairs.iter_mut().enumerate() {
            actor.exchange(&format!("policy{index}"), archive)?;
            critic.exchange(&format!("critic{index}"), archive)?;
        }
        loss.exchange(archive)?;
        archive.value("random", random)
    }
}

impl Skeleton for Settings {
    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let pairs = self.imitation.pairs;
        require!((2..=16).contains(&pairs), "imitation.pairs is {pairs}; it must be 2 to 16");
        not_negative("imitation.weight", self.imitation.weight)?;
        self.base.check(pairs, shared)?;
        self.noise.check()?;
        self.asymmetry.check_for(self.loss)
    }

    fn check_fits(&self, task: &Task) -> Result<(), Invalid> {
        task.check_size(2 * self.imitation.pairs, task.actions.size(), self.base.draws())
    }

    fn agent(&self, task: Task, random: Random) -> Box<dyn Agent> {
        Box::new(Coop::new(task, self.clone(), random))
    }

    fn policy(&self, task: Task, random: Random) -> Box<dyn Policy> {
        Acting::boxed(task, random, |task, random| Team::new(task, self, random))
    }
}
