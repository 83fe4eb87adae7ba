//! Several actor-critic pairs, each actor drawn towards any rival that scores higher.
//!
//! From "A Competitive-Cooperative Actor-Critic Framework for Reinforcement Learning".

mod td_targets;
mod team;
#[cfg(test)]
mod tests;

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use crate::agent::{Acting, Agent, AgentBuilder, Deterministic, Family, Mode, Noise, Policy, Prediction, Probe, parts};
use crate::base::settings::{SharedSettings, not_negative};
use crate::base::{ActionKind, DeviceMetrics, LazyWeights, Random, to_host};
use crate::data::{AgentSpec, Transitions};
use crate::nn::{Network, StateVisitor};
use crate::optim::TrainState;
use crate::value::{Asymmetry, Critic, CriticLoss, Loss};
use td_targets::Base;
use team::Team;

pub const FAMILY: Family =
    Family::of::<Settings>(&[ActionKind::Continuous], parts!["loss", "noise", "continuous", "coop"]);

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
    actor: TrainState<Deterministic>,
    critic: TrainState<Critic>,
}

struct Coop {
    spec: AgentSpec,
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
    fn new(spec: AgentSpec, settings: Settings, mut random: Random) -> Self {
        let optimizer = spec.settings.optimizer;
        let target = spec.settings.target;
        let pair = |(actor, critic)| Pair {
            actor: TrainState::new(actor, optimizer).with_target(target),
            critic: TrainState::new(critic, optimizer).with_target(target),
        };
        let pairs = Team::new(&spec, &settings, &mut random).pairs.into_iter().map(pair).collect();
        Self { loss: CriticLoss::new(settings.loss, settings.asymmetry, &spec.device), spec, settings, pairs, random }
    }

    /// Gives the loss and each prediction's excess over its target.
    fn train_critic(
        &mut self,
        own: usize,
        batch: &Transitions,
        target: Tensor<2>,
        learning_rate: f32,
    ) -> (Tensor<1>, Tensor<2>) {
        let played = |critic: &Critic| critic.values(&batch.observation, Some(batch.action.clone()), None);
        let agreement =
            self.settings.base.agreement().map(|weight| (weight, played(&self.pairs[1 - own].critic.online)));
        self.pairs[own].critic.gradient_step(learning_rate, |critic| {
            let values = played(critic);
            let pull = agreement.map(|(weight, others)| (values.clone() - others).square().mean() * weight);
            let td_error = values - target;
            (
                pull.into_iter().fold(batch.weighted_mean(self.loss.terms(td_error.clone())), Tensor::add),
                td_error.inner(),
            )
        })
    }

    /// Gives the pair's mean value, and records how it stands to its rivals.
    fn train_actor(
        &mut self,
        own: usize,
        batch: &Transitions,
        learning_rate: f32,
        metrics: &mut DeviceMetrics,
    ) -> Tensor<1> {
        let observation = &batch.observation;
        let Imitation { gate, weight, .. } = self.settings.imitation;
        let offer = |(_, Pair { actor, critic }): (usize, &Pair)| {
            let action = actor.online.action(observation);
            (critic.online.values(observation, Some(action.clone()), None), action)
        };
        let rivals: Vec<_> = self.pairs.iter().enumerate().filter(|&(other, _)| other != own).map(offer).collect();
        let Pair { actor, critic } = &mut self.pairs[own];
        let value_of = |action: &Tensor<3>| critic.online.values(observation, Some(action.clone()), None);
        let (loss, value) = actor.gradient_step(learning_rate, |actor| {
            let action = actor.action(observation);
            let value = value_of(&action);
            let mut loss = value.clone().mean().neg();
            for (rivals_value, rivals_action) in rivals {
                let open = gate.of(value.clone().inner(), rivals_value, || value_of(&rivals_action));
                metrics.record("imitation_gate", open.clone().mean());
                metrics.record("actor_distance", (action.clone().inner() - rivals_action.clone()).abs().mean());
                loss = loss + imitation_loss(action.clone(), rivals_action, open) * weight;
            }
            (loss, value.inner().mean())
        });
        metrics.record("policy_loss", loss);
        value
    }

    fn team(&self) -> Team {
        let pairs = self.pairs.iter().map(|pair| (pair.actor.online.clone(), pair.critic.online.clone())).collect();
        Team { pairs, scores_jointly: self.settings.base.scores_jointly() }
    }
}

impl Agent for Coop {
    /// Pairs take turns, so a later one meets rivals that have already learned from this batch.
    fn update(&mut self, batch: &Transitions, progress: f32) -> DeviceMetrics {
        let learning_rate = self.spec.settings.learning_rate_at(progress);
        let mut metrics = DeviceMetrics::default();
        let mut excesses = Vec::new();
        let mut values = Vec::new();
        for (own, target) in self.settings.base.targets(&self.pairs, batch, &mut self.random).into_iter().enumerate() {
            let (loss, td_error) = self.train_critic(own, batch, target.clone(), learning_rate);
            metrics.record("critic_loss", loss);
            metrics.record("q_mean", (td_error.clone() + target).mean());
            excesses.push(td_error);
            values.push(self.train_actor(own, batch, learning_rate, &mut metrics));
        }
        metrics.record("worst_actor_value", Tensor::cat(values, 0).min());
        self.loss.observe_with_priorities(Tensor::cat(excesses, 0), batch, &mut metrics);
        metrics
    }

    fn weights(&self) -> LazyWeights {
        self.team().lazy_weights()
    }

    fn probe(&self) -> Option<Probe> {
        let team = self.team();
        Some(Probe::new(&self.spec, move |spec, observation, random| {
            let action = team.choose(observation, Mode::Evaluate, random);
            Prediction {
                values: team.values(observation, &action),
                actions: spec.actions.column_of_normalized(&to_host(action)),
                bonus: None,
                returns: None,
            }
        }))
    }

    fn exchange(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { spec: _, settings: _, pairs, loss, random } = self;
        for (index, Pair { actor, critic }) in pairs.iter_mut().enumerate() {
            actor.visit_state(&format!("policy{index}"), visitor)?;
            critic.visit_state(&format!("critic{index}"), visitor)?;
        }
        loss.visit_state(visitor)?;
        visitor.value("random", random)
    }
}

impl AgentBuilder for Settings {
    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let pairs = self.imitation.pairs;
        require!((2..=16).contains(&pairs), "imitation.pairs is {pairs}; it must be 2 to 16");
        not_negative("imitation.weight", self.imitation.weight)?;
        self.base.check(pairs, shared)?;
        self.noise.check()?;
        self.asymmetry.check_for(self.loss)
    }

    fn check_fits(&self, spec: &AgentSpec) -> Result<(), Invalid> {
        spec.check_size(2 * self.imitation.pairs, spec.actions.size(), self.base.draws())
    }

    fn agent(&self, spec: AgentSpec, random: Random) -> Box<dyn Agent> {
        Box::new(Coop::new(spec, self.clone(), random))
    }

    fn policy(&self, spec: AgentSpec, random: Random) -> Box<dyn Policy> {
        Acting::boxed(spec, random, |spec, random| Team::new(spec, self, random))
    }
}
