//! The value of a state as a number, a mixture of Gaussians or quantiles, with each one's targets and loss.

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::advantage::deviation;
use super::minibatches::Minibatch;
use super::stochastic::{ROWS_AT_ONCE, Stochastic};
use super::{Settings, mixture, normality, sample_replacement};
use crate::base::settings::{OrAuto, not_negative, positive, unit_interval};
use crate::base::{Random, to_host};
use crate::data::AgentSpec;
use crate::data::rollouts::Rollout;
use crate::nn::{Architecture, Array, Encoder, Function, Init, Inputs, Mlp, network_of};
use crate::value::Loss;
use crate::value::distributional::{DistributionalLoss, Fractions, Head, HeadSettings, ReturnDistribution};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CriticKind {
    Scalar,
    Mixture,
    Implicit,
    Quantiles,
    Normal,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum AtomLoss {
    Quantile,
    Energy,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct CriticSettings {
    pub kind: CriticKind,
    pub members: usize,
    pub atoms: usize,
    pub particles: usize,
    loss: AtomLoss,
    lambda: OrAuto<f32>,
    clip: f32,
    pub weight: f32,
    pub epochs: usize,
    pub rate_share: f32,
    pub shares_trunk: bool,
}

impl CriticSettings {
    pub fn check(&self) -> Result<(), Invalid> {
        let Self { kind, members, atoms, particles, epochs, .. } = *self;
        for (key, value, least) in
            [("members", members, 1), ("atoms", atoms, 2), ("particles", particles, 1), ("epochs", epochs, 0)]
        {
            require!((least..=1024).contains(&value), "critic.{key} is {value}; it must be {least} to 1024");
        }
        require!(
            kind == CriticKind::Scalar || members == 1,
            "only critic.kind = \"scalar\" can have several critic.members"
        );
        require!(
            kind != CriticKind::Normal || atoms % 2 == 0,
            "critic.atoms is {atoms}; a normal critic's must be even, as it divides by their scores"
        );
        require!(
            !self.shares_trunk || epochs == 0,
            "a shared trunk must learn in the policy's steps; set critic.epochs = 0 or critic.shares_trunk = false"
        );
        unit_interval("critic.lambda", self.lambda.0.unwrap_or(0.0))?;
        not_negative("critic.clip", self.clip)?;
        positive("critic.weight", self.weight)?;
        positive("critic.rate_share", self.rate_share)
    }

    fn head(&self) -> HeadSettings {
        let loss = if self.loss == AtomLoss::Energy { Loss::Cramer } else { Loss::Quantile };
        HeadSettings::of_quantiles(self.kind == CriticKind::Implicit, self.atoms, loss)
    }
}

/// The critic's prediction for each row, on the host.
pub struct Estimates {
    pub means: Vec<f32>,
    /// As [`StateCritic::predict`] gives them.
    rows: Vec<f32>,
}

impl Estimates {
    fn row(&self, row: usize) -> &[f32] {
        let width = self.rows.len() / self.means.len();
        &self.rows[row * width..][..width]
    }
}

#[derive(Clone)]
pub struct StateCritic {
    settings: CriticSettings,
    lambda: f32,
    /// `None` if it reads the policy's trunk.
    encoder: Option<Encoder>,
    /// Its own layers before an implicit head's fractions come in.
    trunk: Option<Mlp>,
    /// A normal critic's second member gives the deviation.
    mlp: Mlp,
    head: Head,
}

network_of!(StateCritic: encoder, trunk, mlp, head);

impl StateCritic {
    pub fn new(spec: &AgentSpec, all: &Settings, random: &mut Random) -> Self {
        let settings = all.critic;
        let is_implicit = all.critic.kind == CriticKind::Implicit;
        let (members, outputs) = match settings.kind {
            CriticKind::Scalar | CriticKind::Implicit => (settings.members, 1),
            CriticKind::Mixture => (1, 3 * settings.atoms),
            CriticKind::Quantiles => (1, settings.atoms),
            CriticKind::Normal => (2, settings.atoms),
        };
        let whole = spec.architecture(0, outputs);
        let before = match () {
            () if settings.shares_trunk => all.policy_task(spec).settings.hidden,
            () if is_implicit => Head::trunk_widths(spec, 0),
            () => whole.widths[..1].to_vec(),
        };
        let layers_after = if is_implicit {
            2
        } else if settings.shares_trunk {
            1
        } else {
            whole.widths.len() - 1
        };
        let widths = [&before[before.len() - 1..], &whole.widths[whole.widths.len() - layers_after..]].concat();
        let rest = Architecture { widths, ..whole.clone() };
        let trunk = Architecture { widths: before, is_trunk: true, ..whole };
        let is_own = !settings.shares_trunk;
        Self {
            encoder: is_own.then(|| spec.encoder("critic", members, Init::Gain(1.0), random)),
            trunk: (is_own && trunk.widths.len() > 1)
                .then(|| Mlp::new("critic.trunk", &trunk, 1, Init::Gain(1.0), random, &spec.device)),
            mlp: Mlp::new("critic", &rest, members, Init::Gain(1.0), random, &spec.device),
            head: Head::new("critic", spec, settings.head(), &trunk, 1, 0, random),
            lambda: settings.lambda.0.unwrap_or(all.lambda),
            settings,
        }
    }

    /// [1, B, W]: each member's value; a mixture's components; quantiles; or quantiles and then a deviation.
    fn predict(&self, observation: &Inputs, shared: impl FnOnce() -> Tensor<3>, fractions: &Fractions) -> Tensor<3> {
        let features = self.encoder.as_ref().map_or_else(shared, |encoder| encoder.forward(observation, None));
        let features = self.trunk.iter().fold(features, Array::forward);
        let outputs = self
            .head
            .outputs(features, fractions, |features| self.mlp.forward(features).unsqueeze_dim(2))
            .squeeze_dim::<3>(2);
        match self.settings.kind {
            CriticKind::Scalar if self.settings.members > 1 => outputs.swap_dims(0, 2),
            CriticKind::Scalar | CriticKind::Implicit | CriticKind::Quantiles => outputs,
            CriticKind::Mixture => mixture::components(outputs),
            CriticKind::Normal => {
                let deviation = outputs.clone().narrow(0, 1, 1).narrow(2, 0, 1).elementwise(Function::Softplus) + 1e-4;
                Tensor::cat(vec![outputs.narrow(0, 0, 1), deviation], 2)
            }
        }
    }

    fn atoms(&self, predicted: &Tensor<3>) -> ReturnDistribution {
        match self.settings.kind {
            CriticKind::Mixture => mixture::atoms(predicted),
            CriticKind::Normal => ReturnDistribution::even(predicted.clone().narrow(2, 0, self.settings.atoms)),
            _ => ReturnDistribution::even(predicted.clone()),
        }
    }

    pub fn estimate(&self, policy: &Stochastic, observation: &Inputs, random: &mut Random) -> Estimates {
        let of_part = |part: Inputs| {
            self.predict(&part, || policy.features(&part), &self.head.fractions(&part, None, Some(random)))
        };
        let predicted = Tensor::cat(observation.parts(ROWS_AT_ONCE).map(of_part).collect(), 1);
        Estimates { means: to_host(self.atoms(&predicted).mean()), rows: to_host(predicted) }
    }

    /// Each member's value, [M, B], and any distribution behind it.
    pub fn predict_for_probe(
        &self,
        policy: &Stochastic,
        observation: &Inputs,
    ) -> (Tensor<2>, Option<ReturnDistribution>) {
        let returns = self.atoms(&self.predict(
            observation,
            || policy.features(observation),
            &self.head.fractions(observation, None, None),
        ));
        match self.settings.kind {
            CriticKind::Scalar => (returns.values.squeeze_dim::<2>(0).transpose(), None),
            _ => (returns.mean().squeeze_dim(2), Some(returns)),
        }
    }

    /// For each row: how unlike a normal its quantiles are, or how much the members disagree.
    pub fn doubts(&self, estimates: &Estimates) -> Vec<f32> {
        let scores = normality::scores(self.settings.atoms);
        let doubt = |row: &[f32]| match self.settings.kind {
            CriticKind::Normal => normality::error(&row[..scores.len()], &scores),
            _ => deviation(row),
        };
        (0..estimates.means.len()).map(|row| doubt(estimates.row(row))).collect()
    }

    /// What [`Self::loss`] takes for each row. `returns` are the lambda-returns.
    pub fn targets(
        &self,
        rollout: &Rollout,
        estimates: [&Estimates; 2],
        returns: &[f32],
        random: &mut Random,
    ) -> Vec<f32> {
        let CriticSettings { members, atoms, particles, .. } = self.settings;
        let rows = returns.iter().enumerate();
        match self.settings.kind {
            CriticKind::Scalar => rows
                .flat_map(|(row, &earned)| [earned, estimates[0].means[row], random.below(members) as f32])
                .collect(),
            CriticKind::Normal => {
                let scores = normality::scores(atoms);
                let around = |row, earned| {
                    scores.iter().map(move |score| earned + estimates[0].row(row)[atoms] * score).chain([earned])
                };
                rows.flat_map(|(row, &earned)| around(row, earned)).collect()
            }
            CriticKind::Mixture => {
                sample_replacement::targets(rollout, (particles, self.lambda), random, |side, row, _, random| {
                    let components = estimates[side].row(row);
                    let drawn = random.by_weight(components[2 * atoms..].iter().copied(), 1.0).unwrap_or(atoms - 1);
                    [components[drawn], components[atoms + drawn].sqrt()]
                })
            }
            CriticKind::Implicit | CriticKind::Quantiles => {
                sample_replacement::targets(rollout, (atoms, self.lambda), random, |side, row, slot, _| {
                    [estimates[side].row(row)[slot], 0.0]
                })
            }
        }
    }

    /// `shared` gives the policy's features of these rows.
    pub fn loss(&self, shared: impl FnOnce() -> Tensor<3>, batch: &Minibatch, random: &mut Random) -> Tensor<1> {
        let fractions = self.head.fractions(&batch.observation, None, Some(random));
        let targets = batch.targets.clone();
        let predicted = self.predict(&batch.observation, shared, &fractions);
        match self.settings.kind {
            CriticKind::Scalar => self.squared_errors(predicted, targets).mean(),
            CriticKind::Mixture => mixture::energy(predicted, targets).mean(),
            CriticKind::Normal => {
                normality::loss(predicted, targets).into_iter().reduce(Tensor::add).expect("there are two").mean()
            }
            CriticKind::Implicit | CriticKind::Quantiles => {
                let target = ReturnDistribution::even(targets.narrow(2, 0, self.settings.atoms));
                let mut fitting = DistributionalLoss::new(self.head.settings, 1, &predicted.device());
                // The energy distance is twice the Cramér loss.
                let scale = if self.settings.loss == AtomLoss::Energy { 2.0 } else { 1.0 };
                fitting.terms(&self.head.predicted(predicted, fractions), &target, random).mean() * scale
            }
        }
    }

    /// `targets` has the return, the value before the update, and the one member that is to learn from the row.
    fn squared_errors(&self, values: Tensor<3>, targets: Tensor<3>) -> Tensor<3> {
        let CriticSettings { members, clip, .. } = self.settings;
        let column = |index| targets.clone().narrow(2, index, 1);
        let mut errors = (values.clone() - column(0)).square();
        if clip > 0.0 {
            errors = errors.max_pair(((values - column(1)).clamp(-clip, clip) + column(1) - column(0)).square());
        }
        if members > 1 { errors.gather(2, column(2).int()) } else { errors }
    }
}
