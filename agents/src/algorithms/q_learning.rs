//! The Q-learning skeleton: networks that bootstrap from the best action of their mean.
//!
//! With one member and a target network this is "Human-level control through deep reinforcement
//! learning" (Mnih et al.). With several, each on its own batch, it is MeanQ, from "Reducing
//! Variance in Temporal-Difference Value Estimation via Ensemble of Deep Networks" (Liang et al.).

mod exploration;
mod q_network;
mod settings;
#[cfg(test)]
mod tests;

use burn::tensor::{Int, Tensor};
use covey_proto::Invalid;

use crate::agent::{Agent, Entry, Prediction, Probe, parts};
use crate::base::{ActionKind, Random, Report, Unread, indices_to_device};
use crate::data::{Task, Transitions};
use crate::nn::{Archive, Inputs, Network};
use crate::optim::{Trained, prune};
use crate::value::CriticLoss;
use crate::value::distributional::{Fitting, Fractions, Returns};
use crate::value::relaxation::relax;
use q_network::{QNetwork, average};
pub use settings::Settings;

pub const SKELETON: Entry = Entry::of::<Settings>(
    &[ActionKind::Discrete],
    parts!["loss", "anchor", "pruning", "epsilon", "returns", "discrete", "q-learning"],
);

pub struct QLearning {
    task: Task,
    settings: Settings,
    loss: CriticLoss,
    fitting: Fitting,
    network: Trained<QNetwork>,
    random: Random,
}

impl QLearning {
    pub fn new(task: Task, settings: Settings, mut random: Random) -> Self {
        let network = QNetwork::new(&task, &settings, &mut random);
        Self {
            loss: CriticLoss::new(settings.loss, settings.asymmetry, &task.device),
            fitting: Fitting::new(settings.head(), settings.ensemble.members, &task.device),
            network: Trained::new(network, task.settings.optimizer).with_target(task.settings.target),
            task,
            settings,
            random,
        }
    }

    /// The returns of the best action, and that action [1, rows, 1]. Every member sees every row.
    fn greedy(&mut self, observation: &Inputs) -> (Returns, Tensor<3, Int>) {
        let mut predict = |network: &QNetwork| average(network.returns(observation, Some(&mut self.random)));
        let copies: Vec<_> = self.network.targets().iter().map(&mut predict).collect();
        // Double DQN, from "Deep Reinforcement Learning with Double Q-learning" (van Hasselt, Guez
        // and Silver), lets the online network choose.
        let chooser = if self.settings.double { predict(&self.network.online) } else { copies[0].clone() };
        let best = self.network.online.scores(&chooser).argmax(2);
        let places = places(best.clone(), self.task.actions.size());
        let chosen: Vec<_> = copies.into_iter().map(|copy| copy.select_rows(places.clone())).collect();
        (Returns { values: prune(chosen.iter().map(|copy| copy.values.clone())), ..chosen[0].clone() }, best)
    }

    /// What each row's prediction should have been, and the next action.
    fn target(&mut self, rows: &Transitions) -> (Returns, Tensor<3, Int>) {
        let (next, best) = self.greedy(&rows.next_observation);
        let mut target = next.backed_up(rows, None);
        let factor = self.settings.relaxation;
        if factor != 1.0 {
            target.values = relax(target.values, self.greedy(&rows.observation).0.values, factor);
        }
        (target, best)
    }
}

impl Agent for QLearning {
    fn update(&mut self, rows: &Transitions, progress: f32) -> Report {
        // Member k learns from the k-th group of rows, or all from the only one.
        let groups = self.settings.ensemble.batches();
        let anchor = self.settings.anchor;
        let (target, next_action) = self.target(rows);
        let target = target.split(groups);
        let group_rows = rows.rows() / groups;
        let [played, next_action] =
            [rows.action.clone().int(), next_action].map(|action| action.reshape([groups, group_rows, 1]));
        let fractions =
            self.network.online.head.fractions(&rows.observation, None, Some(&mut self.random)).split(groups);

        let pace = (self.task.settings.rate_at(progress), progress);
        let mut report = Report::default();
        let (loss, (errors, values)) = anchor.descend(&mut self.network, pace, &mut report, |network| {
            let outputs = |seen: &Inputs, actions: &Tensor<3, Int>, at: &Fractions, random: &mut Random| {
                at_actions(network.forward(&seen.split(groups), at, Some(random)), actions.clone())
            };
            let head = &network.head;
            let random = &mut self.random;
            let predicted = head.predicted(outputs(&rows.observation, &played, &fractions, random), fractions.clone());
            // A distribution's error is its loss.
            let (losses, errors) = if head.settings.is_scalar() {
                let excess: Tensor<2> = (predicted.outputs.clone() - target.values.clone()).squeeze_dim(2);
                (self.loss.terms(excess.clone()), excess.inner())
            } else {
                let losses = self.fitting.terms(&predicted, &target, random);
                (losses.clone(), losses.inner())
            };
            let of_fractions = head.proposal_loss((&rows.observation, None), &predicted, |at| {
                head.returns(outputs(&rows.observation, &played, at, random), at)
            });
            // The loss is a mean over members, and the anchors' terms are summed.
            let next = anchor.is_on().then(|| outputs(&rows.next_observation, &next_action, &fractions, random));
            let next = next.map(|next| next.squeeze_dim::<2>(2) / (self.settings.ensemble.members as f32).sqrt());
            let loss = of_fractions.into_iter().fold(rows.weighted_mean(losses), Tensor::add);
            (loss, next, (errors, predicted.returns.inner().mean()))
        });

        report.record("critic_loss", loss);
        report.record("q_mean", values.mean());
        self.loss.observe(errors.clone(), &mut report);
        self.fitting.observe(&target, &mut report);
        if rows.weight.is_some() {
            report.set_priorities(if groups == 1 { errors.abs().mean_dim(0) } else { errors.abs() }.flatten(0, 1));
        }
        report
    }

    fn weights(&self) -> Unread {
        self.network.online.unread()
    }

    fn probe(&self) -> Option<Probe> {
        let network = self.network.online.clone();
        Some(Probe::new(&self.task, move |task, observation, _| {
            let returns = network.returns(observation, None);
            let greedy = Prediction::greedy(task, network.scores(&returns));
            let best = task.actions.inputs(&greedy.actions).into_iter().map(|action| action as i64).collect();
            let best = indices_to_device(best, [1, observation.rows(), 1], &task.device);
            let chosen = returns.select_rows(places(best, task.actions.size()));
            Prediction { values: chosen.mean().squeeze_dim(2), returns: (chosen.count > 1).then_some(chosen), ..greedy }
        }))
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { task: _, settings: _, loss, fitting, network, random } = self;
        network.exchange("q", archive)?;
        loss.exchange(archive)?;
        fitting.exchange("fitting", archive)?;
        archive.value("random", random)
    }
}

/// Where each of `actions` [G, B, 1] lies among G * B runs of so many `choices`.
fn places(actions: Tensor<3, Int>, choices: usize) -> Tensor<1, Int> {
    let count = actions.shape().num_elements();
    let firsts = (0..count).map(|row| (row * choices) as i64).collect();
    indices_to_device(firsts, [count], &actions.device()) + actions.flatten(0, 2)
}

/// [M, B, P] from `outputs` [M, B, A, P] and `actions` [1 or M, B, 1].
fn at_actions(outputs: Tensor<4>, actions: Tensor<3, Int>) -> Tensor<3> {
    let [members, rows, choices, width] = outputs.dims();
    let places = places(actions.expand([members, rows, 1]), choices);
    outputs.flatten::<2>(0, 2).select(0, places).reshape([members, rows, width])
}
