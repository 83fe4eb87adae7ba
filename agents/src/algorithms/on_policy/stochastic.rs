//! A policy that is a softmax over choices, or a Gaussian whose samples are clipped only as they are played.

use std::f32::consts::TAU;

use burn::tensor::Tensor;

use super::action_distribution::DistributionKind;
use crate::agent::{ActingRule, Mode, acting_noise, best};
use crate::base::{ActionKind, Random, to_host};
use crate::data::AgentSpec;
use crate::data::rollouts::EXTRA_LIMIT;
use crate::nn::{Architecture, Array, Encoder, Function, GraphInputs, Init, Inputs, Mlp, Weights, network_of};
use crate::onnx::Value;
use crate::value::distributional::normal;

/// A whole round of images would not fit in memory on its way through the convolutions.
pub const ROWS_AT_ONCE: usize = 1024;
const LEAST_VARIANCE: f32 = 0.0025;

#[derive(Debug, Clone, Copy)]
pub struct Form {
    /// The first value of a log deviation that all states share. `None` if the network gives one for each.
    pub log_std: Option<f32>,
    /// Its hidden layers are a trunk that a critic may read too.
    pub has_trunk: bool,
    pub samples_in_evaluation: bool,
}

#[derive(Clone)]
pub struct Stochastic {
    encoder: Encoder,
    trunk: Option<Mlp>,
    mlp: Mlp,
    log_std: Option<Weights>,
    pub distribution: DistributionKind,
    actions: usize,
    samples_in_evaluation: bool,
}

network_of!(Stochastic: encoder, trunk, mlp, log_std);

impl Stochastic {
    pub fn new(spec: &AgentSpec, form: Form, random: &mut Random) -> Self {
        let actions = spec.actions.size();
        let is_gaussian = spec.actions.kind() == ActionKind::Continuous;
        let whole = spec.architecture(0, if is_gaussian && form.log_std.is_none() { 2 * actions } else { actions });
        let fork = if form.has_trunk { whole.widths.len() - 2 } else { 0 };
        let trunk = Architecture { widths: whole.widths[..=fork].to_vec(), is_trunk: true, ..whole.clone() };
        let rest = Architecture { widths: whole.widths[fork..].to_vec(), ..whole };
        // Small outputs at first make every action about as likely.
        let mut mlp = |name, architecture| Mlp::new(name, architecture, 1, Init::Gain(0.01), random, &spec.device);
        Self {
            trunk: form.has_trunk.then(|| mlp("policy.trunk", &trunk)),
            mlp: mlp("policy", &rest),
            encoder: spec.encoder("policy", 1, Init::Gain(1.0), random),
            log_std: form
                .log_std
                .filter(|_| is_gaussian)
                .map(|first| Weights::vector("policy.log_std", &vec![first; actions], &spec.device)),
            distribution: if is_gaussian { DistributionKind::Gaussian } else { DistributionKind::Categorical },
            actions,
            samples_in_evaluation: form.samples_in_evaluation,
        }
    }

    pub fn features(&self, observation: &Inputs) -> Tensor<3> {
        self.trunk.iter().fold(self.encoder.forward(observation, None), Array::forward)
    }

    /// As [`DistributionKind`] takes them.
    pub fn outputs(&self, features: Tensor<3>) -> Tensor<3> {
        self.complete(self.mlp.forward(features), self.log_std.as_ref().map(|free| free.values.clone().unsqueeze()))
    }

    /// For any number of rows.
    pub fn outputs_in_parts(&self, observation: &Inputs) -> Tensor<3> {
        Tensor::cat(observation.parts(ROWS_AT_ONCE).map(|part| self.outputs(self.features(&part))).collect(), 1)
    }

    fn complete<T: Array>(&self, raw: T, free_log_std: Option<T>) -> T {
        match (self.distribution, free_log_std) {
            (DistributionKind::Categorical, _) => raw,
            (DistributionKind::Gaussian, Some(log_std)) => T::cat(vec![raw.clone(), log_std.broadcast_like(&raw)], 2),
            (DistributionKind::Gaussian, None) => {
                let variance =
                    raw.clone().narrow(2, self.actions, self.actions).elementwise(Function::Softplus) + LEAST_VARIANCE;
                T::cat(vec![raw.narrow(2, 0, self.actions), variance.elementwise(Function::Log) * 0.5], 2)
            }
        }
    }

    /// The action in [-1, 1], or scores of which the highest is chosen. It samples by any standard normal `noise`.
    fn evaluated<T: Array>(&self, outputs: T, noise: Option<T>) -> T {
        let center = outputs.clone().narrow(2, 0, self.actions);
        match (self.distribution, noise) {
            (_, None) => center,
            (DistributionKind::Gaussian, Some(noise)) => {
                center + outputs.narrow(2, self.actions, self.actions).elementwise(Function::Exp) * noise
            }
            (DistributionKind::Categorical, Some(noise)) => {
                // The highest of logits plus Gumbel noise is a draw from their softmax.
                let uniform = normal::cdf(noise).clip(normal::MARGIN, 1.0 - normal::MARGIN);
                center - (uniform.elementwise(Function::Log) * -1.0).elementwise(Function::Log)
            }
        }
    }

    /// The action column, and the extra ones of [`crate::data::rollouts::recorded`].
    pub fn explore(&self, spec: &AgentSpec, observation: &Inputs, random: &mut Random) -> (Vec<u8>, Vec<Vec<u8>>) {
        let outputs = to_host(self.outputs(self.features(observation)));
        let column = |values: Vec<f32>| {
            values.into_iter().flat_map(|value| value.clamp(-EXTRA_LIMIT, EXTRA_LIMIT).to_le_bytes()).collect()
        };
        if self.distribution == DistributionKind::Categorical {
            let (choices, logs): (Vec<_>, _) =
                outputs.chunks(self.actions).map(|logits| choose(logits, random)).unzip();
            return (spec.actions.column_of_indices(choices.into_iter()), vec![column(logs)]);
        }
        let mut samples = Vec::new();
        let mut logs = Vec::new();
        for (means, log_stds) in outputs.chunks(2 * self.actions).map(|row| row.split_at(self.actions)) {
            let draw = |(mean, log_std): (&f32, &f32)| {
                let noise = random.normal() as f32;
                samples.push(mean + log_std.exp() * noise);
                -0.5 * (noise * noise + TAU.ln()) - log_std
            };
            logs.push(means.iter().zip(log_stds).map(draw).sum());
        }
        (spec.actions.column_of_normalized(&samples), vec![column(logs), column(samples)])
    }
}

/// A draw from the softmax, and its log-probability.
fn choose(logits: &[f32], random: &mut Random) -> (usize, f32) {
    let largest = best(logits);
    let odds = || logits.iter().map(|logit| (logit - logits[largest]).exp());
    let total: f32 = odds().sum();
    let chosen = random.by_weight(odds(), total).unwrap_or(largest);
    (chosen, logits[chosen] - logits[largest] - total.ln())
}

impl ActingRule for Stochastic {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8> {
        if mode != Mode::Evaluate {
            return self.explore(spec, observation, random).0;
        }
        let noise = self.samples_in_evaluation.then(|| acting_noise(spec, observation, self.actions, random));
        let values = to_host(self.evaluated(self.outputs(self.features(observation)), noise));
        match self.distribution {
            DistributionKind::Categorical => spec.actions.column_of_indices(values.chunks(self.actions).map(best)),
            DistributionKind::Gaussian => spec.actions.column_of_normalized(&values),
        }
    }

    fn act_for_rollout(
        &self,
        spec: &AgentSpec,
        observation: &Inputs,
        random: &mut Random,
    ) -> Option<(Vec<u8>, Vec<Vec<u8>>)> {
        Some(self.explore(spec, observation, random))
    }

    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        let graph = observation.graph;
        let features = self.trunk.iter().fold(self.encoder.export(observation, None), Array::forward);
        let log_std = self.log_std.as_ref().map(|free| graph.tensor(free.values.clone().unsqueeze::<3>()));
        self.evaluated(
            self.complete(self.mlp.export(features), log_std),
            self.samples_in_evaluation.then(|| graph.noise(self.actions)),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random;

    #[test]
    fn choices_come_as_often_as_their_logged_probabilities_say() {
        let logits = [0.2f32, 0.5, 0.3].map(|share| share.ln() + 80.0);
        let mut random = random();
        let mut counts = [0.0f32; 3];
        for (choice, log) in (0..20_000).map(|_| choose(&logits, &mut random)) {
            counts[choice] += 1.0 / 20_000.0 / log.exp();
        }
        assert!(counts.iter().all(|ratio| (ratio - 1.0).abs() < 0.04), "{counts:?}");
    }
}
