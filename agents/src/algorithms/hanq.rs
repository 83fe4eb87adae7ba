//! Q-learning with no target network: a learned scale and shift on the prediction alone, normalised
//! features, and a learning rate that tunes itself.
//!
//! From "HANQ: Hypergradients, Asymmetry, and Normalization for Fast and Stable Deep Q-Learning"
//! (read as an anonymous submission, in a text that lacks part of the method).

mod network;
mod self_tuning;
#[cfg(test)]
mod tests;

use burn::tensor::Tensor;
use covey_proto::Invalid;
use serde::Deserialize;

use crate::agent::{Acting, Agent, Entry, Epsilon, Policy, Probe, Skeleton, parts};
use crate::base::settings::SharedSettings;
use crate::base::{ActionKind, Random, Report, Unread};
use crate::data::{Task, Transitions};
use crate::nn::{Archive, Network};
use crate::optim::Trained;
use crate::value::{Asymmetry, CriticLoss, Loss};
use network::{HanqNetwork, PredictorSettings};
use self_tuning::{Hypergradient, Objective, SelfTuning};

pub const SKELETON: Entry =
    Entry::of::<Settings>(&[ActionKind::Discrete], parts!["loss", "epsilon", "discrete", "hanq"]);

#[derive(Debug, Clone, Deserialize)]
pub struct Settings {
    layer_norm: bool,
    predictor: PredictorSettings,
    hypergradient: Hypergradient,
    exploration: Epsilon,
    loss: Loss,
    asymmetry: Asymmetry,
}

struct Hanq {
    task: Task,
    network: Trained<HanqNetwork>,
    rate: SelfTuning,
    loss: CriticLoss,
}

impl Hanq {
    fn new(task: Task, settings: &Settings, random: &mut Random) -> Self {
        let mut network = HanqNetwork::new(&task, settings, random);
        Self {
            rate: SelfTuning::new(settings.hypergradient, task.settings.learning_rate, &mut network),
            network: Trained::new(network, task.settings.optimizer).with_target(task.settings.target),
            loss: CriticLoss::new(settings.loss, settings.asymmetry, &task.device),
            task,
        }
    }
}

/// r + discount * the best next value, [1, B]. The predictor has no part in it.
fn target(network: &HanqNetwork, rows: &Transitions) -> Tensor<2> {
    rows.bootstrap(network.values(&rows.next_observation).max_dim(2).squeeze_dim(2))
}

impl Agent for Hanq {
    fn update(&mut self, rows: &Transitions, progress: f32) -> Report {
        let mut report = Report::default();
        let loss = |predicted, target| rows.weighted_mean(self.loss.terms(predicted - target));
        let fixed = target(self.network.target(), rows);
        let (gradients, (value, predicted)) = self.network.gradients(|network| {
            let predicted = network.predict(&rows.observation, rows.action.clone().int());
            (loss(predicted.clone(), fixed.clone()), predicted.inner())
        });

        // The gradient through the target tunes the rate, and never moves the weights.
        if let Some(objective) = self.rate.objective() {
            let through_target = |network: &HanqNetwork| (loss(predicted.clone(), target(network, rows)), ());
            let residual = (objective == Objective::Residual).then(|| self.network.gradients(through_target).0);
            self.rate.tune(&mut self.network.online, [&gradients].into_iter().chain(&residual));
            report.record("learning_rate", value.full_like(self.rate.get()));
        }
        let schedule = self.task.settings.rate_at(progress) / self.task.settings.learning_rate;
        self.network.apply(gradients, self.rate.get() * schedule);

        report.record("critic_loss", value);
        report.record("q_mean", predicted.clone().mean());
        self.loss.conclude(predicted - fixed, rows, &mut report);
        report
    }

    fn weights(&self) -> Unread {
        self.network.online.unread()
    }

    /// A scale of s turns the discount into gamma / s, so these values are not returns.
    fn probe(&self) -> Option<Probe> {
        None
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { task: _, network, rate, loss } = self;
        network.exchange("q", archive)?;
        rate.exchange(archive)?;
        loss.exchange(archive)
    }
}

impl Skeleton for Settings {
    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        self.hypergradient.check(shared)?;
        self.exploration.check()?;
        self.asymmetry.check_for(self.loss)
    }

    fn check_fits(&self, task: &Task) -> Result<(), Invalid> {
        task.check_size(1, task.actions.size(), 1)
    }

    fn agent(&self, task: Task, mut random: Random) -> Box<dyn Agent> {
        Box::new(Hanq::new(task, self, &mut random))
    }

    fn policy(&self, task: Task, random: Random) -> Box<dyn Policy> {
        Acting::boxed(task, random, |task, random| HanqNetwork::new(task, self, random))
    }
}
