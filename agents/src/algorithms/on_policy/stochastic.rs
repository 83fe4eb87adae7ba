//! A policy that is a softmax over choices, or a Gaussian whose samples are clipped only as they are played.

use std::f32::consts::TAU;

use burn::tensor::Tensor;

use super::action_distribution::DistributionKind;
use crate::agent::{ActingRule, Mode, acting_noise, argmax};
use crate::base::{ActionKind, Random, to_host};
use crate::data::AgentSpec;
use crate::data::rollouts::EXTRA_LIMIT;
use crate::nn::{Architecture, Array, Encoder, Function, GraphInputs, Init, Inputs, Mlp, Weights, network_of};
use crate::onnx::Value;
use crate::value::distributional::normal;

/// A whole round of images would not fit in memory on its way through the convolutions.
pub const ROWS_AT_ONCE: usize = 1024;
const MIN_VARIANCE: f32 = 0.0025;

#[derive(Debug, Clone, Copy)]
pub struct PolicyOptions {
    /// The first value of a log standard deviation that all states share. `None` if the network gives one for each.
    pub log_std: Option<f32>,
    /// Whether the hidden layers are a trunk that a critic may read too.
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
    /// The number of choices, or of an action's dimensions.
    action_size: usize,
    samples_in_evaluation: bool,
}

network_of!(Stochastic: encoder, trunk, mlp, log_std);

impl Stochastic {
    pub fn new(spec: &AgentSpec, options: PolicyOptions, random: &mut Random) -> Self {
        let action_size = spec.actions.size();
        let is_gaussian = spec.actions.kind() == ActionKind::Continuous;
        let outputs = if is_gaussian && options.log_std.is_none() { 2 * action_size } else { action_size };
        let whole = spec.architecture(0, outputs);
        let trunk_layers = if options.has_trunk { whole.widths.len() - 2 } else { 0 };
        let trunk = Architecture { widths: whole.widths[..=trunk_layers].to_vec(), is_trunk: true, ..whole.clone() };
        let after_trunk = Architecture { widths: whole.widths[trunk_layers..].to_vec(), ..whole };
        let first_log_std = if is_gaussian { options.log_std } else { None };
        // Small outputs at first make every action about as likely.
        let mut mlp = |name, architecture| Mlp::new(name, architecture, 1, Init::Gain(0.01), random, &spec.device);
        Self {
            trunk: options.has_trunk.then(|| mlp("policy.trunk", &trunk)),
            mlp: mlp("policy", &after_trunk),
            encoder: spec.encoder("policy", 1, Init::Gain(1.0), random),
            log_std: first_log_std
                .map(|first| Weights::vector("policy.log_std", &vec![first; action_size], &spec.device)),
            distribution: if is_gaussian { DistributionKind::Gaussian } else { DistributionKind::Categorical },
            action_size,
            samples_in_evaluation: options.samples_in_evaluation,
        }
    }

    pub fn features(&self, observation: &Inputs) -> Tensor<3> {
        self.forward_trunk(self.encoder.forward(observation, None))
    }

    fn forward_trunk<T: Array>(&self, encoded: T) -> T {
        match &self.trunk {
            Some(trunk) => encoded.forward(trunk),
            None => encoded,
        }
    }

    /// The outputs as [`DistributionKind`] takes them.
    pub fn outputs(&self, features: Tensor<3>) -> Tensor<3> {
        let raw = self.mlp.forward(features);
        let shared_log_std = self.log_std.as_ref().map(|log_std| log_std.values.clone().unsqueeze());
        self.with_log_std(raw, shared_log_std)
    }

    /// [`Self::outputs`] for any number of rows, of which it takes [`ROWS_AT_ONCE`] at a time.
    pub fn outputs_in_parts(&self, observation: &Inputs) -> Tensor<3> {
        Tensor::cat(observation.chunks(ROWS_AT_ONCE).map(|part| self.outputs(self.features(&part))).collect(), 1)
    }

    /// Turns the last layer's `raw` outputs into a Gaussian's means and log standard deviations. Logits pass through.
    fn with_log_std<T: Array>(&self, raw: T, shared_log_std: Option<T>) -> T {
        let size = self.action_size;
        match (self.distribution, shared_log_std) {
            (DistributionKind::Categorical, _) => raw,
            (DistributionKind::Gaussian, Some(log_std)) => T::cat(vec![raw.clone(), log_std.broadcast_like(&raw)], 2),
            (DistributionKind::Gaussian, None) => {
                let variance = raw.clone().narrow(2, size, size).elementwise(Function::Softplus) + MIN_VARIANCE;
                let mean = raw.narrow(2, 0, size);
                let log_std = variance.elementwise(Function::Log) * 0.5;
                T::cat(vec![mean, log_std], 2)
            }
        }
    }

    /// The action in [-1, 1], or scores of which the highest is chosen. With standard normal `noise`, it is a sample.
    fn evaluation_action<T: Array>(&self, outputs: T, noise: Option<T>) -> T {
        let size = self.action_size;
        let mean_or_logits = outputs.clone().narrow(2, 0, size);
        let Some(noise) = noise else { return mean_or_logits };
        match self.distribution {
            DistributionKind::Gaussian => {
                mean_or_logits + outputs.narrow(2, size, size).elementwise(Function::Exp) * noise
            }
            DistributionKind::Categorical => {
                // The highest of logits plus Gumbel noise is a draw from their softmax.
                let uniform = normal::cdf(noise).clip(normal::MARGIN, 1.0 - normal::MARGIN);
                mean_or_logits - (uniform.elementwise(Function::Log) * -1.0).elementwise(Function::Log)
            }
        }
    }

    /// Samples an action for each row. Returns their column, and the extra ones of [`crate::data::rollouts::recorded`].
    pub fn explore(&self, spec: &AgentSpec, observation: &Inputs, random: &mut Random) -> (Vec<u8>, Vec<Vec<u8>>) {
        let outputs = to_host(self.outputs(self.features(observation)));
        match self.distribution {
            DistributionKind::Categorical => {
                let (choices, log_probs): (Vec<_>, Vec<_>) =
                    outputs.chunks(self.action_size).map(|logits| sample_categorical(logits, random)).unzip();
                (spec.actions.column_of_indices(choices.into_iter()), vec![extra_column(log_probs)])
            }
            DistributionKind::Gaussian => {
                let mut samples = Vec::new();
                let mut log_probs = Vec::new();
                for row in outputs.chunks(2 * self.action_size) {
                    let (means, log_stds) = row.split_at(self.action_size);
                    let mut log_prob = 0.0;
                    for (mean, log_std) in means.iter().zip(log_stds) {
                        let noise = random.normal() as f32;
                        samples.push(mean + log_std.exp() * noise);
                        log_prob += -0.5 * (noise * noise + TAU.ln()) - log_std;
                    }
                    log_probs.push(log_prob);
                }
                (spec.actions.column_of_normalized(&samples), vec![extra_column(log_probs), extra_column(samples)])
            }
        }
    }
}

fn extra_column(values: Vec<f32>) -> Vec<u8> {
    values.into_iter().flat_map(|value| value.clamp(-EXTRA_LIMIT, EXTRA_LIMIT).to_le_bytes()).collect()
}

/// A draw from the softmax of the `logits`, and its log-probability.
fn sample_categorical(logits: &[f32], random: &mut Random) -> (usize, f32) {
    let likeliest = argmax(logits);
    let odds = || logits.iter().map(|logit| (logit - logits[likeliest]).exp());
    let total: f32 = odds().sum();
    let chosen = random.categorical(odds(), total).unwrap_or(likeliest);
    (chosen, logits[chosen] - logits[likeliest] - total.ln())
}

impl ActingRule for Stochastic {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8> {
        if mode != Mode::Evaluate {
            let (actions, _) = self.explore(spec, observation, random);
            return actions;
        }
        let noise = self.samples_in_evaluation.then(|| acting_noise(spec, observation, self.action_size, random));
        let values = to_host(self.evaluation_action(self.outputs(self.features(observation)), noise));
        match self.distribution {
            DistributionKind::Categorical => {
                spec.actions.column_of_indices(values.chunks(self.action_size).map(argmax))
            }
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
        let features = self.forward_trunk(self.encoder.export(observation, None));
        let shared_log_std = self.log_std.as_ref().map(|log_std| graph.tensor(log_std.values.clone().unsqueeze::<3>()));
        let outputs = self.with_log_std(self.mlp.export(features), shared_log_std);
        let noise = self.samples_in_evaluation.then(|| graph.noise(self.action_size));
        self.evaluation_action(outputs, noise)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random;

    #[test]
    fn choices_come_as_often_as_their_logged_probabilities_say() {
        let logits = [0.2f32, 0.5, 0.3].map(|probability| probability.ln() + 80.0);
        let mut random = random();
        let mut counts = [0.0f32; 3];
        for (choice, log_prob) in (0..20_000).map(|_| sample_categorical(&logits, &mut random)) {
            counts[choice] += 1.0 / 20_000.0 / log_prob.exp();
        }
        assert!(counts.iter().all(|ratio| (ratio - 1.0).abs() < 0.04), "{counts:?}");
    }
}
