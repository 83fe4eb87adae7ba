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
use crate::network::{Network, indices_to_device};
use crate::trained::Trained;
use crate::transitions::Transitions;
use crate::{Agent, Archive, Random, Report, Unread};
pub use exploration::Greedy;
use head::Head;
use q_network::QNetwork;
pub use settings::Settings;

pub struct QLearning {
    task: Task,
    settings: Settings,
    head: Head,
    network: Trained<QNetwork>,
    random: Random,
}

impl QLearning {
    pub fn new(task: Task, settings: Settings, mut random: Random) -> Self {
        let network = QNetwork::new(&task, &settings, &mut random);
        Self {
            head: Head::new(&task, &settings),
            network: Trained::new(network, task.settings.optimizer).with_target(task.settings.target),
            task,
            settings,
            random,
        }
    }

    /// What each row's prediction should have been, [1, rows, L]. Every member sees every row.
    fn target(&mut self, rows: &Transitions) -> Tensor<3> {
        let mut predict = |network: &QNetwork| {
            self.head.mean_prediction(network.forward(&rows.next_observation, Some(&mut self.random)))
        };
        let next = predict(self.network.target());
        // Double DQN, from "Deep Reinforcement Learning with Double Q-learning" (van Hasselt, Guez
        // and Silver), lets the online network choose.
        let chooser = if self.settings.double { predict(&self.network.online) } else { next.clone() };
        self.head.back_up(rows, at_actions(next, self.head.values(chooser).argmax(2)))
    }
}

impl Agent for QLearning {
    fn update(&mut self, rows: &Transitions, progress: f32) -> Report {
        // Member k learns from the k-th group of rows, or all from the only one.
        let groups = self.settings.ensemble.batches();
        let group_rows = rows.rows() / groups;
        let played = rows.action.clone().int().reshape([groups, group_rows, 1]);
        let target = self.target(rows).reshape([groups, group_rows, self.settings.atoms()]);

        let (loss, (errors, predicted)) = self.network.descend(self.task.settings.rate_at(progress), |network| {
            let predicted =
                at_actions(network.forward(&rows.observation.split(groups), Some(&mut self.random)), played);
            let (losses, errors) = self.head.loss(predicted.clone(), target);
            (rows.weighted_mean(losses), (errors, predicted.inner()))
        });

        let mut report = Report::default();
        report.record("critic_loss", loss);
        report.record("q_mean", self.head.values(self.head.prediction(predicted.unsqueeze_dim(2))).mean());
        if rows.weight.is_some() {
            report.set_priorities(if groups == 1 { errors.mean_dim(0) } else { errors }.flatten(0, 1));
        }
        report
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { task: _, settings: _, head: _, network, random } = self;
        network.exchange("q", archive)?;
        archive.value("random", random)
    }

    fn weights(&self) -> Unread {
        self.network.online.unread()
    }
}

/// [M, B, L] from `outputs` [M, B, A, L] and `actions` [1 or M, B, 1].
fn at_actions(outputs: Tensor<4>, actions: Tensor<3, Int>) -> Tensor<3> {
    let [members, rows, choices, atoms] = outputs.dims();
    let firsts = (0..members * rows).map(|row| (row * choices) as i64).collect();
    let chosen = indices_to_device(firsts, [members, rows, 1], &actions.device()) + actions;
    outputs.flatten::<2>(0, 2).select(0, chosen.flatten(0, 2)).reshape([members, rows, atoms])
}
