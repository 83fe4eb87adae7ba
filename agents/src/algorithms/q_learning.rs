//! The Q-learning family: networks that bootstrap from the best action of their mean.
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

use crate::agent::{Agent, Family, Prediction, Probe, parts};
use crate::base::{ActionKind, DeviceMetrics, LazyWeights, Random, indices_to_device};
use crate::data::{AgentSpec, Transitions};
use crate::nn::{Inputs, Network, StateVisitor};
use crate::optim::{TrainState, prune};
use crate::value::CriticLoss;
use crate::value::distributional::{DistributionalLoss, Fractions, ReturnDistribution};
use crate::value::relaxation::relax;
use q_network::{QNetwork, average};
pub use settings::Settings;

pub const FAMILY: Family = Family::of::<Settings>(
    &[ActionKind::Discrete],
    parts!["loss", "anchor", "pruning", "epsilon", "returns", "discrete", "q-learning"],
);

pub struct QLearning {
    spec: AgentSpec,
    settings: Settings,
    loss: CriticLoss,
    fitting: DistributionalLoss,
    network: TrainState<QNetwork>,
    random: Random,
}

impl QLearning {
    pub fn new(spec: AgentSpec, settings: Settings, mut random: Random) -> Self {
        let network = QNetwork::new(&spec, &settings, &mut random);
        Self {
            loss: CriticLoss::new(settings.loss, settings.asymmetry, &spec.device),
            fitting: DistributionalLoss::new(settings.head(), settings.ensemble.members, &spec.device),
            network: TrainState::new(network, spec.settings.optimizer).with_target(spec.settings.target),
            spec,
            settings,
            random,
        }
    }

    /// The returns of the best action, and that action [1, rows, 1]. Every member sees every row.
    fn greedy(&mut self, observation: &Inputs) -> (ReturnDistribution, Tensor<3, Int>) {
        let mut predict = |network: &QNetwork| average(network.returns(observation, Some(&mut self.random)));
        let copies: Vec<_> = self.network.targets().iter().map(&mut predict).collect();
        // Double DQN, from "Deep Reinforcement Learning with Double Q-learning" (van Hasselt, Guez
        // and Silver), lets the online network choose.
        let chooser = if self.settings.double { predict(&self.network.online) } else { copies[0].clone() };
        let best = self.network.online.scores(&chooser).argmax(2);
        let places = places(best.clone(), self.spec.actions.size());
        let chosen: Vec<_> = copies.into_iter().map(|copy| copy.select_rows(places.clone())).collect();
        (ReturnDistribution { values: prune(chosen.iter().map(|copy| copy.values.clone())), ..chosen[0].clone() }, best)
    }

    /// What each row's prediction should have been, and the next action.
    fn target(&mut self, batch: &Transitions) -> (ReturnDistribution, Tensor<3, Int>) {
        let (next, best) = self.greedy(&batch.next_observation);
        let mut target = next.backed_up(batch, None);
        let factor = self.settings.relaxation;
        if factor != 1.0 {
            target.values = relax(target.values, self.greedy(&batch.observation).0.values, factor);
        }
        (target, best)
    }
}

impl Agent for QLearning {
    fn update(&mut self, batch: &Transitions, progress: f32) -> DeviceMetrics {
        // Member k learns from the k-th group of rows, or all from the only one.
        let groups = self.settings.ensemble.batches();
        let anchor = self.settings.anchor;
        let (target, next_action) = self.target(batch);
        let target = target.split(groups);
        let group_rows = batch.batch_size() / groups;
        let [played, next_action] =
            [batch.action.clone().int(), next_action].map(|action| action.reshape([groups, group_rows, 1]));
        let fractions =
            self.network.online.head.fractions(&batch.observation, None, Some(&mut self.random)).split(groups);

        let pace = (self.spec.settings.learning_rate_at(progress), progress);
        let mut metrics = DeviceMetrics::default();
        let (loss, (errors, values)) = anchor.gradient_step(&mut self.network, pace, &mut metrics, |network| {
            let outputs = |observation: &Inputs, actions: &Tensor<3, Int>, at: &Fractions, random: &mut Random| {
                at_actions(network.forward(&observation.split(groups), at, Some(random)), actions.clone())
            };
            let head = &network.head;
            let random = &mut self.random;
            let predicted = head.predicted(outputs(&batch.observation, &played, &fractions, random), fractions.clone());
            // A distribution's error is its loss.
            let (losses, errors) = if head.settings.is_scalar() {
                let td_error: Tensor<2> = (predicted.outputs.clone() - target.values.clone()).squeeze_dim(2);
                (self.loss.terms(td_error.clone()), td_error.inner())
            } else {
                let losses = self.fitting.terms(&predicted, &target, random);
                (losses.clone(), losses.inner())
            };
            let of_fractions = head.proposal_loss((&batch.observation, None), &predicted, |at| {
                head.returns(outputs(&batch.observation, &played, at, random), at)
            });
            // The loss is a mean over members, and the anchors' terms are summed.
            let next = anchor.is_on().then(|| outputs(&batch.next_observation, &next_action, &fractions, random));
            let next = next.map(|next| next.squeeze_dim::<2>(2) / (self.settings.ensemble.members as f32).sqrt());
            let loss = of_fractions.into_iter().fold(batch.weighted_mean(losses), Tensor::add);
            (loss, next, (errors, predicted.returns.inner().mean()))
        });

        metrics.record("critic_loss", loss);
        metrics.record("q_mean", values.mean());
        self.loss.observe(errors.clone(), &mut metrics);
        self.fitting.observe(&target, &mut metrics);
        if batch.weight.is_some() {
            metrics.set_priorities(if groups == 1 { errors.abs().mean_dim(0) } else { errors.abs() }.flatten(0, 1));
        }
        metrics
    }

    fn weights(&self) -> LazyWeights {
        self.network.online.lazy_weights()
    }

    fn probe(&self) -> Option<Probe> {
        let network = self.network.online.clone();
        Some(Probe::new(&self.spec, move |spec, observation, _| {
            let returns = network.returns(observation, None);
            let greedy = Prediction::greedy(spec, network.scores(&returns));
            let best = spec.actions.inputs(&greedy.actions).into_iter().map(|action| action as i64).collect();
            let best = indices_to_device(best, [1, observation.batch_size(), 1], &spec.device);
            let chosen = returns.select_rows(places(best, spec.actions.size()));
            Prediction { values: chosen.mean().squeeze_dim(2), returns: (chosen.count > 1).then_some(chosen), ..greedy }
        }))
    }

    fn exchange(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { spec: _, settings: _, loss, fitting, network, random } = self;
        network.visit_state("q", visitor)?;
        loss.visit_state(visitor)?;
        fitting.visit_state("fitting", visitor)?;
        visitor.value("random", random)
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
