//! Critics that each predict a distribution of returns, whose risk measure the policy maximises.
//!
//! From "DSAC: Distributional Soft Actor-Critic for Risk-Sensitive Reinforcement Learning" (Ma et al.). So that the
//! measure judges rewards alone, a second stream of outputs may predict the entropy to come.

use burn::tensor::Tensor;
use covey_proto::Invalid;

use super::distributional_network::ReturnNetwork;
use super::{Critics, Predictor};
use crate::algorithms::actor_critic::Settings;
use crate::algorithms::actor_critic::policies::Choice;
use crate::base::settings::SharedSettings;
use crate::base::{Random, Report};
use crate::data::{Task, Transitions};
use crate::nn::{Archive, Inputs};
use crate::optim::Trained;
use crate::value::distributional::{Fitting, Predicted, Returns};

pub struct ReturnCritics {
    shared: SharedSettings,
    settings: Settings,
    pub network: Trained<ReturnNetwork>,
    /// For each stream.
    fittings: Vec<Fitting>,
}

impl ReturnCritics {
    /// For each stream. The risk measure plays no part in them.
    pub fn targets(&self, rows: &Transitions, next: &Choice, random: &mut Random) -> Vec<Returns> {
        let network = self.network.target();
        let seen = &rows.next_observation;
        let fractions = network.head.fractions(seen, Some(next.action.clone()), Some(random));
        let streams = network.predict(seen, next.action.clone(), &fractions, Some(random));
        let streams: Vec<_> =
            streams.into_iter().map(|one| self.settings.ensemble.combine(one.returns, random)).collect();
        match (&streams[..], &next.soft) {
            ([rewards, entropy], Some(soft)) => {
                let unrewarded = Transitions { reward: rows.reward.zeros_like(), ..rows.clone() };
                let surprise = soft.log_probability.clone().neg();
                vec![rewards.clone().backed_up(rows, None), entropy.clone().backed_up(&unrewarded, Some(surprise))]
            }
            _ => vec![streams[0].clone().backed_up(rows, next.bonus())],
        }
    }

    /// The members' one number for a stream, [1, B].
    fn judge(&self, predicted: &Predicted, measure: impl Fn(&Returns) -> Tensor<3>) -> Tensor<2> {
        let policy = &self.settings.policy;
        let returns = &predicted.returns;
        match policy.by_fraction {
            true => measure(&returns.clone().by_fraction(|each| policy.value.reduce(each))).squeeze_dim(2),
            false => policy.value.reduce(measure(returns).squeeze_dim(2)),
        }
    }
}

impl Critics for ReturnCritics {
    fn new(task: &Task, settings: &Settings, random: &mut Random) -> Self {
        let shared = task.settings.clone();
        let members = settings.ensemble.members * settings.ensemble.heads;
        Self {
            network: Trained::new(ReturnNetwork::new(task, settings, random), shared.optimizer)
                .with_target(shared.target),
            fittings: (0..settings.streams()).map(|_| Fitting::new(settings.head(), members, &task.device)).collect(),
            settings: settings.clone(),
            shared,
        }
    }

    fn train(&mut self, rows: &Transitions, next: Choice, progress: f32, random: &mut Random, report: &mut Report) {
        let targets = self.targets(rows, &next, random);
        let seen = &rows.observation;
        let played = || rows.action.clone();
        let fractions = self.network.online.head.fractions(seen, Some(played()), Some(random));
        let (loss, (errors, values)) = self.network.descend(self.shared.rate_at(progress), |network| {
            let streams = network.predict(seen, played(), &fractions, Some(random));
            let fits = self.fittings.iter_mut().zip(&streams).zip(&targets);
            let terms = fits.map(|((fitting, predicted), target)| fitting.terms(predicted, target, random));
            let terms = terms.reduce(Tensor::add).expect("there is a stream");
            let of_fractions = network.head.proposal_loss((seen, Some(played())), &streams[0], |at| {
                network.predict(seen, played(), at, None).swap_remove(0).returns
            });
            let loss = rows.weighted_mean(terms.clone()) * self.settings.ensemble.members as f32;
            (
                of_fractions.into_iter().fold(loss, Tensor::add),
                (terms.inner(), streams[0].returns.clone().inner().mean()),
            )
        });
        report.record("critic_loss", loss);
        report.record("q_mean", values.mean());
        self.fittings[0].observe(&targets[0], report);
        if rows.weight.is_some() {
            report.set_priorities(errors.mean_dim(0).flatten(0, 1));
        }
    }

    fn value(&self, seen: &Inputs, action: Tensor<3>, alpha: Option<Tensor<2>>, random: &mut Random) -> Tensor<2> {
        let network = &self.network.online;
        let head = self.settings.head();
        let fractions = network.head.fractions(seen, Some(action.clone()), Some(random));
        let may_move = self.settings.policy.move_fractions && head.knows_every_fraction();
        let mut predict = |at| network.predict(seen, action.clone(), at, Some(random));
        let moved = head.risk.moved(&fractions).filter(|_| may_move);
        let mut streams = None;
        let value = match &moved {
            Some(moved) => self.judge(&predict(moved)[0], Returns::mean),
            None => self.judge(&streams.insert(predict(&fractions))[0], |returns| head.risk.of(returns)),
        };
        match alpha.filter(|_| self.fittings.len() > 1) {
            Some(alpha) => {
                value + alpha * self.judge(&streams.unwrap_or_else(|| predict(&fractions))[1], Returns::mean)
            }
            None => value,
        }
    }

    fn predictor(&self, alpha: Option<Tensor<2>>) -> Predictor {
        let network = self.network.online.clone();
        Box::new(move |seen, action| {
            let fractions = network.head.fractions(seen, Some(action.clone()), None);
            let mut streams = network.predict(seen, action, &fractions, None);
            let mean = |stream: &Predicted| stream.returns.mean().squeeze_dim::<2>(2);
            let entropy = streams.get(1).zip(alpha.clone()).map(|(entropy, alpha)| mean(entropy) * alpha);
            (entropy.into_iter().fold(mean(&streams[0]), Tensor::add), Some(streams.swap_remove(0).returns))
        })
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { shared: _, settings: _, network, fittings } = self;
        network.exchange("critic", archive)?;
        fittings
            .iter_mut()
            .zip(0..)
            .try_for_each(|(fitting, stream)| fitting.exchange(&format!("fitting{stream}"), archive))
    }
}
