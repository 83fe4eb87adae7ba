//! The value of a state as a number, a mixture of Gaussians or quantiles, with each one's targets and loss.

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::advantage::sample_std;
use super::minibatches::Minibatch;
use super::sample_replacement::State;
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
        for (key, value, min) in
            [("members", members, 1), ("atoms", atoms, 2), ("particles", particles, 1), ("epochs", epochs, 0)]
        {
            require!((min..=1024).contains(&value), "critic.{key} is {value}; it must be {min} to 1024");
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
    /// V(s), which is the mean of the row's prediction.
    pub values: Vec<f32>,
    /// The rows as [`StateCritic::predict`] gives them.
    predictions: Vec<f32>,
}

impl Estimates {
    fn prediction(&self, row: usize) -> &[f32] {
        let width = self.predictions.len() / self.values.len();
        &self.predictions[row * width..][..width]
    }
}

#[derive(Clone)]
pub struct StateCritic {
    settings: CriticSettings,
    /// The λ of sample replacement.
    lambda: f32,
    /// `None` if the critic reads the policy's trunk, or its memory.
    encoder: Option<Encoder>,
    /// The critic's own layers before an implicit head's fractions come in.
    trunk: Option<Mlp>,
    /// A normal critic's second member gives the standard deviation.
    mlp: Mlp,
    head: Head,
}

network_of!(StateCritic: encoder, trunk, mlp, head);

impl StateCritic {
    pub fn new(spec: &AgentSpec, family: &Settings, random: &mut Random) -> Self {
        let settings = family.critic;
        let is_implicit = settings.kind == CriticKind::Implicit;
        let members = if settings.kind == CriticKind::Normal { 2 } else { settings.members };
        let outputs = match settings.kind {
            CriticKind::Scalar | CriticKind::Implicit => 1,
            CriticKind::Mixture => 3 * settings.atoms,
            CriticKind::Quantiles | CriticKind::Normal => settings.atoms,
        };

        // The layers are split in two where the policy's trunk ends, or where an implicit head's fractions come in.
        let whole = spec.architecture(0, outputs);
        let trunk_widths = if settings.shares_trunk {
            family.policy_spec(spec).settings.hidden
        } else if is_implicit {
            Head::trunk_widths(spec, 0)
        } else {
            whole.widths[..1].to_vec()
        };
        let layers_after_trunk = if is_implicit {
            2
        } else if settings.shares_trunk {
            1
        } else {
            whole.widths.len() - 1
        };
        let mut widths = vec![trunk_widths[trunk_widths.len() - 1]];
        widths.extend(&whole.widths[whole.widths.len() - layers_after_trunk..]);
        let after_trunk = Architecture { widths, ..whole.clone() };
        let trunk = Architecture { widths: trunk_widths, is_trunk: true, ..whole };

        let has_encoder = !settings.shares_trunk && spec.observations.memory.is_none();
        let has_trunk = !settings.shares_trunk && trunk.widths.len() > 1;
        Self {
            encoder: has_encoder.then(|| spec.encoder("critic", members, Init::Gain(1.0), random)),
            trunk: has_trunk.then(|| Mlp::new("critic.trunk", &trunk, 1, Init::Gain(1.0), random, &spec.device)),
            mlp: Mlp::new("critic", &after_trunk, members, Init::Gain(1.0), random, &spec.device),
            head: Head::new("critic", spec, settings.head(), &trunk, 1, 0, random),
            lambda: settings.lambda.0.unwrap_or(family.lambda),
            settings,
        }
    }

    /// The prediction, [1, B, W]. By the critic's kind, it holds each member's value, a mixture's components,
    /// quantiles, or quantiles and then a standard deviation.
    fn predict(
        &self,
        observation: &Inputs,
        policy_features: impl FnOnce() -> Tensor<3>,
        fractions: &Fractions,
    ) -> Tensor<3> {
        let mut features = match &self.encoder {
            Some(encoder) => encoder.forward(observation, None),
            None => policy_features(),
        };
        if let Some(trunk) = &self.trunk {
            features = trunk.forward(features);
        }
        let outputs = self
            .head
            .outputs(features, fractions, |features| self.mlp.forward(features).unsqueeze_dim(2))
            .squeeze_dim::<3>(2);
        match self.settings.kind {
            CriticKind::Scalar if self.settings.members > 1 => outputs.swap_dims(0, 2),
            CriticKind::Scalar | CriticKind::Implicit | CriticKind::Quantiles => outputs,
            CriticKind::Mixture => mixture::components(outputs),
            CriticKind::Normal => {
                let std = outputs.clone().narrow(0, 1, 1).narrow(2, 0, 1).elementwise(Function::Softplus) + 1e-4;
                Tensor::cat(vec![outputs.narrow(0, 0, 1), std], 2)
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
        let predict_part = |part: Inputs| {
            let fractions = self.head.fractions(&part, None, Some(random));
            self.predict(&part, || policy.features(&part), &fractions)
        };
        let predicted = Tensor::cat(observation.chunks(ROWS_AT_ONCE).map(predict_part).collect(), 1);
        Estimates { values: to_host(self.atoms(&predicted).mean()), predictions: to_host(predicted) }
    }

    /// Each member's value, [M, B], and any distribution behind it.
    pub fn predict_for_probe(
        &self,
        policy: &Stochastic,
        observation: &Inputs,
    ) -> (Tensor<2>, Option<ReturnDistribution>) {
        let fractions = self.head.fractions(observation, None, None);
        let returns = self.atoms(&self.predict(observation, || policy.features(observation), &fractions));
        match self.settings.kind {
            CriticKind::Scalar => (returns.values.squeeze_dim::<2>(0).transpose(), None),
            _ => (returns.mean().squeeze_dim(2), Some(returns)),
        }
    }

    /// For each row, how unlike a normal's its quantiles are, or how much the members disagree.
    pub fn uncertainties(&self, estimates: &Estimates) -> Vec<f32> {
        let z_scores = normality::z_scores(self.settings.atoms);
        let uncertainty = |prediction: &[f32]| match self.settings.kind {
            CriticKind::Normal => normality::error(&prediction[..z_scores.len()], &z_scores),
            _ => sample_std(prediction),
        };
        (0..estimates.values.len()).map(|row| uncertainty(estimates.prediction(row))).collect()
    }

    /// The targets that [`Self::loss`] takes for each row. `returns` are the λ-returns.
    pub fn targets(
        &self,
        rollout: &Rollout,
        current: &Estimates,
        next: &Estimates,
        returns: &[f32],
        random: &mut Random,
    ) -> Vec<f32> {
        let CriticSettings { members, atoms, particles, .. } = self.settings;
        let prediction = |state, row| match state {
            State::Current => current.prediction(row),
            State::Next => next.prediction(row),
        };
        match self.settings.kind {
            CriticKind::Scalar => {
                let mut targets = Vec::with_capacity(3 * returns.len());
                for (&lambda_return, &old_value) in returns.iter().zip(&current.values) {
                    let member = random.below(members);
                    targets.extend([lambda_return, old_value, member as f32]);
                }
                targets
            }
            CriticKind::Normal => {
                let z_scores = normality::z_scores(atoms);
                let mut targets = Vec::with_capacity((atoms + 1) * returns.len());
                for (row, &lambda_return) in returns.iter().enumerate() {
                    let std = current.prediction(row)[atoms];
                    targets.extend(z_scores.iter().map(|z| lambda_return + std * z));
                    targets.push(lambda_return);
                }
                targets
            }
            CriticKind::Mixture => {
                sample_replacement::targets(rollout, particles, self.lambda, random, |state, row, _, random| {
                    let (means, rest) = prediction(state, row).split_at(atoms);
                    let (variances, weights) = rest.split_at(atoms);
                    let component = random.categorical(weights.iter().copied(), 1.0).unwrap_or(atoms - 1);
                    [means[component], variances[component].sqrt()]
                })
            }
            CriticKind::Implicit | CriticKind::Quantiles => {
                sample_replacement::targets(rollout, atoms, self.lambda, random, |state, row, slot, _| {
                    [prediction(state, row)[slot], 0.0]
                })
            }
        }
    }

    /// L(V). `policy_features` gives the policy's features of these rows, and is called only if those are shared.
    pub fn loss(
        &self,
        policy_features: impl FnOnce() -> Tensor<3>,
        batch: &Minibatch,
        random: &mut Random,
    ) -> Tensor<1> {
        let fractions = self.head.fractions(&batch.observation, None, Some(random));
        let targets = batch.critic_targets.clone();
        let predicted = self.predict(&batch.observation, policy_features, &fractions);
        match self.settings.kind {
            CriticKind::Scalar => self.squared_errors(predicted, targets).mean(),
            CriticKind::Mixture => mixture::energy_distance(predicted, targets).mean(),
            CriticKind::Normal => {
                let losses = normality::losses(predicted, targets);
                (losses.quantiles + losses.std).mean()
            }
            CriticKind::Implicit | CriticKind::Quantiles => {
                let target = ReturnDistribution::even(targets.narrow(2, 0, self.settings.atoms));
                let mut loss = DistributionalLoss::new(self.head.settings, 1, &predicted.device());
                // The energy distance is twice the Cramér loss.
                let scale = if self.settings.loss == AtomLoss::Energy { 2.0 } else { 1.0 };
                loss.terms(&self.head.predicted(predicted, fractions), &target, random).mean() * scale
            }
        }
    }

    /// `targets` has the return, the value before the update, and the one member that is to learn from the row.
    fn squared_errors(&self, values: Tensor<3>, targets: Tensor<3>) -> Tensor<3> {
        let CriticSettings { members, clip, .. } = self.settings;
        let column = |index| targets.clone().narrow(2, index, 1);
        let returns = column(0);
        let mut errors = (values.clone() - returns.clone()).square();
        if clip > 0.0 {
            let old_values = column(1);
            let clipped_values = (values - old_values.clone()).clamp(-clip, clip) + old_values;
            errors = errors.max_pair((clipped_values - returns).square());
        }
        if members > 1 {
            let member = column(2).int();
            errors = errors.gather(2, member);
        }
        errors
    }
}
