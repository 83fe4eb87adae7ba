//! Critics that each predict a distribution of returns, whose risk measure the policy maximizes.
//!
//! From "DSAC: Distributional Soft Actor-Critic for Risk-Sensitive Reinforcement Learning" (Ma et al.). So that the
//! measure judges rewards alone, a second stream of outputs may predict the entropy to come.

use burn::tensor::Tensor;
use covey_proto::Invalid;

use super::distributional_network::DistributionalNetwork;
use super::{Critics, Predictor};
use crate::algorithms::actor_critic::Settings;
use crate::algorithms::actor_critic::policies::ActionSample;
use crate::base::settings::SharedSettings;
use crate::base::{DeviceMetrics, Random};
use crate::data::{AgentSpec, Transitions};
use crate::nn::{Inputs, StateVisitor};
use crate::optim::TrainState;
use crate::value::distributional::{DistributionalLoss, Predicted, ReturnDistribution};

pub struct DistributionalCritics {
    shared: SharedSettings,
    settings: Settings,
    pub network: TrainState<DistributionalNetwork>,
    /// For each stream.
    fittings: Vec<DistributionalLoss>,
}

impl DistributionalCritics {
    /// For each stream. The risk measure plays no part in them.
    pub fn targets(&self, batch: &Transitions, next: &ActionSample, random: &mut Random) -> Vec<ReturnDistribution> {
        let network = self.network.target();
        let observation = &batch.next_observation;
        let fractions = network.head.fractions(observation, Some(next.action.clone()), Some(random));
        let streams = network.predict(observation, next.action.clone(), &fractions, Some(random));
        let streams: Vec<_> =
            streams.into_iter().map(|one| self.settings.ensemble.combine(one.returns, random)).collect();
        match (&streams[..], &next.entropy) {
            ([rewards, entropy], Some(soft)) => {
                let unrewarded = Transitions { reward: batch.reward.zeros_like(), ..batch.clone() };
                let surprise = soft.log_prob.clone().neg();
                vec![
                    rewards.clone().bellman_backup(batch, None),
                    entropy.clone().bellman_backup(&unrewarded, Some(surprise)),
                ]
            }
            _ => vec![streams[0].clone().bellman_backup(batch, next.entropy_bonus())],
        }
    }

    /// The members' one number for a stream, [1, B].
    fn judge(&self, predicted: &Predicted, measure: impl Fn(&ReturnDistribution) -> Tensor<3>) -> Tensor<2> {
        let policy = &self.settings.policy;
        let returns = &predicted.returns;
        match policy.by_fraction {
            true => measure(&returns.clone().by_fraction(|each| policy.value.reduce(each))).squeeze_dim(2),
            false => policy.value.reduce(measure(returns).squeeze_dim(2)),
        }
    }
}

impl Critics for DistributionalCritics {
    fn new(spec: &AgentSpec, settings: &Settings, random: &mut Random) -> Self {
        let shared = spec.settings.clone();
        let members = settings.ensemble.members * settings.ensemble.heads;
        Self {
            network: TrainState::new(DistributionalNetwork::new(spec, settings, random), shared.optimizer)
                .with_target(shared.target),
            fittings: (0..settings.streams())
                .map(|_| DistributionalLoss::new(settings.head(), members, &spec.device))
                .collect(),
            settings: settings.clone(),
            shared,
        }
    }

    fn train(
        &mut self,
        batch: &Transitions,
        next: ActionSample,
        progress: f32,
        random: &mut Random,
        metrics: &mut DeviceMetrics,
    ) {
        let targets = self.targets(batch, &next, random);
        let observation = &batch.observation;
        let played = || batch.action.clone();
        let fractions = self.network.online.head.fractions(observation, Some(played()), Some(random));
        let (loss, (errors, values)) = self.network.gradient_step(self.shared.learning_rate_at(progress), |network| {
            let streams = network.predict(observation, played(), &fractions, Some(random));
            let fits = self.fittings.iter_mut().zip(&streams).zip(&targets);
            let terms = fits.map(|((fitting, predicted), target)| fitting.terms(predicted, target, random));
            let terms = terms.reduce(Tensor::add).expect("there is a stream");
            let of_fractions = network.head.proposal_loss(observation, Some(played()), &streams[0], |at| {
                network.predict(observation, played(), at, None).swap_remove(0).returns
            });
            let loss = batch.weighted_mean(terms.clone()) * self.settings.ensemble.members as f32;
            (
                of_fractions.into_iter().fold(loss, Tensor::add),
                (terms.inner(), streams[0].returns.clone().inner().mean()),
            )
        });
        metrics.record("critic_loss", loss);
        metrics.record("q_mean", values.mean());
        self.fittings[0].observe(&targets[0], metrics);
        if batch.weight.is_some() {
            metrics.set_priorities(errors.mean_dim(0).flatten(0, 1));
        }
    }

    fn value(
        &self,
        observation: &Inputs,
        action: Tensor<3>,
        alpha: Option<Tensor<2>>,
        random: &mut Random,
    ) -> Tensor<2> {
        let network = &self.network.online;
        let head = self.settings.head();
        let fractions = network.head.fractions(observation, Some(action.clone()), Some(random));
        let may_move = self.settings.policy.move_fractions && head.knows_every_fraction();
        let mut predict = |at| network.predict(observation, action.clone(), at, Some(random));
        let moved = head.risk.moved(&fractions).filter(|_| may_move);
        let mut streams = None;
        let value = match &moved {
            Some(moved) => self.judge(&predict(moved)[0], ReturnDistribution::mean),
            None => self.judge(&streams.insert(predict(&fractions))[0], |returns| head.risk.of(returns)),
        };
        match alpha.filter(|_| self.fittings.len() > 1) {
            Some(alpha) => {
                value + alpha * self.judge(&streams.unwrap_or_else(|| predict(&fractions))[1], ReturnDistribution::mean)
            }
            None => value,
        }
    }

    fn predictor(&self, alpha: Option<Tensor<2>>) -> Predictor {
        let network = self.network.online.clone();
        Box::new(move |observation, action| {
            let fractions = network.head.fractions(observation, Some(action.clone()), None);
            let mut streams = network.predict(observation, action, &fractions, None);
            let mean = |stream: &Predicted| stream.returns.mean().squeeze_dim::<2>(2);
            let entropy = streams.get(1).zip(alpha.clone()).map(|(entropy, alpha)| mean(entropy) * alpha);
            (entropy.into_iter().fold(mean(&streams[0]), Tensor::add), Some(streams.swap_remove(0).returns))
        })
    }

    fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { shared: _, settings: _, network, fittings } = self;
        network.visit_state("critic", visitor)?;
        fittings
            .iter_mut()
            .zip(0..)
            .try_for_each(|(fitting, stream)| fitting.visit_state(&format!("fitting{stream}"), visitor))
    }
}
