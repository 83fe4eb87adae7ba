//! The Q-learning skeleton: networks that bootstrap from the best action of their mean.
//!
//! With one member and a target network this is "Human-level control through deep reinforcement
//! learning" (Mnih et al.). With several, each on its own batch, it is MeanQ, from "Reducing
//! Variance in Temporal-Difference Value Estimation via Ensemble of Deep Networks" (Liang et al.).

mod categorical;
mod exploration;
mod head;
mod q_network;
mod settings;
#[cfg(test)]
mod tests;

use burn::tensor::{Int, Tensor};
use covey_proto::Invalid;

use crate::algorithm::Task;
use crate::critic_loss::CriticLoss;
use crate::network::{Inputs, Network, indices_to_device};
use crate::probe::Prediction;
use crate::relaxation::relax;
use crate::targets::prune;
use crate::trained::Trained;
use crate::transitions::Transitions;
use crate::{Agent, Archive, Probe, Random, Report, Unread};
use head::Head;
use q_network::QNetwork;
pub use settings::Settings;

pub struct QLearning {
    task: Task,
    settings: Settings,
    head: Head,
    loss: CriticLoss,
    network: Trained<QNetwork>,
    random: Random,
}

impl QLearning {
    pub fn new(task: Task, settings: Settings, mut random: Random) -> Self {
        let network = QNetwork::new(&task, &settings, &mut random);
        Self {
            head: Head::new(&task, &settings),
            loss: CriticLoss::new(settings.loss, settings.asymmetry, &task.device),
            network: Trained::new(network, task.settings.optimizer).with_target(task.settings.target),
            task,
            settings,
            random,
        }
    }

    /// The value or distribution [1, rows, L] of the best action, and that action. Every member sees every row.
    fn greedy(&mut self, observation: &Inputs) -> (Tensor<3>, Tensor<3, Int>) {
        let mut predict =
            |network: &QNetwork| self.head.mean_prediction(network.forward(observation, Some(&mut self.random)));
        let copies: Vec<_> = self.network.targets().iter().map(&mut predict).collect();
        // Double DQN, from "Deep Reinforcement Learning with Double Q-learning" (van Hasselt, Guez
        // and Silver), lets the online network choose.
        let chooser = if self.settings.double { predict(&self.network.online) } else { copies[0].clone() };
        let best = self.head.values(chooser).argmax(2);
        (prune(copies.into_iter().map(|copy| at_actions(copy, best.clone()))), best)
    }

    /// What each row's prediction should have been, [1, rows, L], and the next action.
    fn target(&mut self, rows: &Transitions) -> (Tensor<3>, Tensor<3, Int>) {
        let (next, best) = self.greedy(&rows.next_observation);
        let (target, factor) = (self.head.back_up(rows, next), self.settings.relaxation);
        (if factor == 1.0 { target } else { relax(target, self.greedy(&rows.observation).0, factor) }, best)
    }
}

impl Agent for QLearning {
    fn update(&mut self, rows: &Transitions, progress: f32) -> Report {
        // Member k learns from the k-th group of rows, or all from the only one.
        let (groups, anchor) = (self.settings.ensemble.batches(), self.settings.anchor);
        let group_rows = rows.rows() / groups;
        let (target, next_action) = self.target(rows);
        let target = target.reshape([groups, group_rows, self.settings.atoms()]);
        let [played, next_action] =
            [rows.action.clone().int(), next_action].map(|action| action.reshape([groups, group_rows, 1]));

        let (pace, mut report) = ((self.task.settings.rate_at(progress), progress), Report::default());
        let (loss, (errors, predicted)) = anchor.descend(&mut self.network, pace, &mut report, |network| {
            let mut outputs = |observation: &Inputs, actions: &Tensor<3, Int>| {
                at_actions(network.forward(&observation.split(groups), Some(&mut self.random)), actions.clone())
            };
            let predicted = outputs(&rows.observation, &played);
            let (losses, errors) = self.head.loss(&self.loss, predicted.clone(), target.clone());
            // The loss is a mean over members, and the anchors' terms are summed.
            let next = anchor.is_on().then(|| outputs(&rows.next_observation, &next_action).squeeze_dim::<2>(2));
            let next = next.map(|next| next / (self.settings.ensemble.members as f32).sqrt());
            (rows.weighted_mean(losses), next, (errors, predicted.inner()))
        });

        report.record("critic_loss", loss);
        report.record("q_mean", self.head.values(self.head.prediction(predicted.unsqueeze_dim(2))).mean());
        self.loss.observe(errors.clone(), &mut report);
        if rows.weight.is_some() {
            report.set_priorities(if groups == 1 { errors.abs().mean_dim(0) } else { errors.abs() }.flatten(0, 1));
        }
        report
    }

    fn weights(&self) -> Unread {
        self.network.online.unread()
    }

    fn probe(&self) -> Option<Probe> {
        let (network, head) = (self.network.online.clone(), self.head.clone());
        Some(Probe::new(&self.task, move |task, observation, _| {
            Prediction::greedy(task, head.values(head.prediction(network.forward(observation, None))))
        }))
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { task: _, settings: _, head: _, loss, network, random } = self;
        network.exchange("q", archive)?;
        loss.exchange(archive)?;
        archive.value("random", random)
    }
}

/// [M, B, L] from `outputs` [M, B, A, L] and `actions` [1 or M, B, 1].
fn at_actions(outputs: Tensor<4>, actions: Tensor<3, Int>) -> Tensor<3> {
    let [members, rows, choices, atoms] = outputs.dims();
    let firsts = (0..members * rows).map(|row| (row * choices) as i64).collect();
    let chosen = indices_to_device(firsts, [members, rows, 1], &actions.device()) + actions;
    outputs.flatten::<2>(0, 2).select(0, chosen.flatten(0, 2)).reshape([members, rows, atoms])
}
