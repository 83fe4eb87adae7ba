//! A policy with a softmax for each choice, and a Gaussian for the amounts whose samples are clipped only as they are
//! played.

use std::f32::consts::TAU;

use burn::tensor::Tensor;

use super::factored::Factored;
use crate::agent::{ActingRule, Mode, acting_noise, argmax, states_of};
use crate::base::{Random, to_host};
use crate::data::AgentSpec;
use crate::data::rollouts::extra_column;
use crate::nn::{Architecture, Array, Encoder, Function, GraphInputs, History, Init, Inputs, Mlp, Weights, network_of};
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
    pub encoder: Encoder,
    trunk: Option<Mlp>,
    mlp: Mlp,
    log_std: Option<Weights>,
    pub distribution: Factored,
    samples_in_evaluation: bool,
}

network_of!(Stochastic: encoder, trunk, mlp, log_std);

impl Stochastic {
    pub fn new(spec: &AgentSpec, options: PolicyOptions, random: &mut Random) -> Self {
        let amounts = spec.actions.amounts();
        let outputs = spec.actions.size() + if options.log_std.is_none() { amounts } else { 0 };
        let whole = spec.architecture(0, outputs);
        let trunk_layers = if options.has_trunk { whole.widths.len() - 2 } else { 0 };
        let trunk = Architecture { widths: whole.widths[..=trunk_layers].to_vec(), is_trunk: true, ..whole.clone() };
        let after_trunk = Architecture { widths: whole.widths[trunk_layers..].to_vec(), ..whole };
        let first_log_std = options.log_std.filter(|_| amounts > 0);
        // Small outputs at first make every action about as likely.
        let mut mlp = |name, architecture| Mlp::new(name, architecture, 1, Init::Gain(0.01), random, &spec.device);
        Self {
            trunk: options.has_trunk.then(|| mlp("policy.trunk", &trunk)),
            mlp: mlp("policy", &after_trunk),
            encoder: spec.encoder("policy", 1, Init::Gain(1.0), random),
            log_std: first_log_std.map(|first| Weights::vector("policy.log_std", &vec![first; amounts], &spec.device)),
            distribution: Factored { choices: spec.actions.branches().clone(), amounts },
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

    /// The number of logits and amounts.
    fn action_size(&self) -> usize {
        self.distribution.logits() + self.distribution.amounts
    }

    /// The outputs as [`Factored`] takes them, from the `features` of these observations.
    pub fn outputs(&self, features: Tensor<3>, observation: &Inputs) -> Tensor<3> {
        let mut raw = self.mlp.forward(features);
        if observation.allowed.is_some() {
            let logits = self.distribution.logits();
            let rest = raw.dims()[2] - logits;
            let masked = observation.masked(raw.clone().narrow(2, 0, logits));
            raw = if rest > 0 { Tensor::cat(vec![masked, raw.narrow(2, logits, rest)], 2) } else { masked };
        }
        let shared_log_std = self.log_std.as_ref().map(|log_std| log_std.values.clone().unsqueeze());
        self.with_log_std(raw, shared_log_std)
    }

    /// [`Self::outputs`] for any number of rows, of which it takes [`ROWS_AT_ONCE`] at a time.
    pub fn outputs_in_parts(&self, observation: &Inputs) -> Tensor<3> {
        Tensor::cat(observation.chunks(ROWS_AT_ONCE).map(|part| self.outputs(self.features(&part), &part)).collect(), 1)
    }

    /// With memory, the history of the observations that these `samples` led to.
    pub fn history_after(&self, spec: &AgentSpec, observation: &Inputs, samples: &[f32]) -> Option<History> {
        let shape = spec.observations.memory?;
        let cells = observation.chunks(ROWS_AT_ONCE).map(|part| Some(self.encoder.recall(&part)?.cells));
        let cells = Tensor::cat(cells.collect::<Option<_>>()?, 1);
        let states = states_of(spec, cells, &spec.actions.column_of_normalized(samples));
        Some(History::of_steps(shape, states, |_| true, &spec.device))
    }

    /// Adds the Gaussian's log standard deviations to the logits and the means, with which the `raw` outputs begin.
    fn with_log_std<T: Array>(&self, raw: T, shared_log_std: Option<T>) -> T {
        let size = self.action_size();
        match (self.distribution.amounts, shared_log_std) {
            (0, _) => raw,
            (_, Some(log_std)) => T::cat(vec![raw.clone(), log_std.broadcast_like(&raw)], 2),
            (amounts, None) => {
                let variance = raw.clone().narrow(2, size, amounts).elementwise(Function::Softplus) + MIN_VARIANCE;
                T::cat(vec![raw.narrow(2, 0, size), variance.elementwise(Function::Log) * 0.5], 2)
            }
        }
    }

    /// Scores of which each choice's highest is taken, and then the amounts. With standard normal `noise`, it is a sample.
    fn evaluation_action<T: Array>(&self, outputs: T, noise: Option<T>) -> T {
        let logits = self.distribution.logits();
        let amounts = self.distribution.amounts;
        let logits_and_means = outputs.clone().narrow(2, 0, logits + amounts);
        let Some(noise) = noise else { return logits_and_means };
        let mut shifts = Vec::new();
        if logits > 0 {
            // The highest of logits plus Gumbel noise is a draw from their softmax.
            let uniform = normal::cdf(noise.clone().narrow(2, 0, logits)).clip(normal::MARGIN, 1.0 - normal::MARGIN);
            shifts.push((uniform.elementwise(Function::Log) * -1.0).elementwise(Function::Log) * -1.0);
        }
        if amounts > 0 {
            let std = outputs.narrow(2, logits + amounts, amounts).elementwise(Function::Exp);
            shifts.push(std * noise.narrow(2, logits, amounts));
        }
        logits_and_means + T::cat(shifts, 2)
    }

    /// Samples an action for each row. Returns their column, and the extra ones of [`crate::data::rollouts::recorded`]
    /// up to the memory.
    pub fn explore(&self, spec: &AgentSpec, observation: &Inputs, random: &mut Random) -> (Vec<u8>, Vec<Vec<u8>>) {
        let Factored { choices, amounts } = &self.distribution;
        let outputs = to_host(self.outputs(self.features(observation), observation));
        let mut samples = Vec::new();
        let mut sampled_amounts = Vec::new();
        let mut log_probs = Vec::new();
        for mut row in outputs.chunks(self.action_size() + amounts) {
            let mut log_prob = 0.0;
            for logits in choices.iter().map_while(|&count| row.split_off(..count)) {
                let (index, own_log_prob) = sample_categorical(logits, random);
                samples.push(index as f32);
                log_prob += own_log_prob;
            }
            let (means, log_stds) = row.split_at(*amounts);
            for (mean, log_std) in means.iter().zip(log_stds) {
                let noise = random.normal() as f32;
                let amount = mean + log_std.exp() * noise;
                samples.push(amount);
                sampled_amounts.push(amount);
                log_prob += -0.5 * (noise * noise + TAU.ln()) - log_std;
            }
            log_probs.push(log_prob);
        }
        let mut extras = vec![extra_column(log_probs)];
        extras.extend((*amounts > 0).then(|| extra_column(sampled_amounts)));
        (spec.actions.column_of_normalized(&samples), extras)
    }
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
        let size = self.action_size();
        let noise = self.samples_in_evaluation.then(|| acting_noise(spec, observation, size, random));
        let values = to_host(self.evaluation_action(self.outputs(self.features(observation), observation), noise));
        let mut actions = Vec::new();
        for mut row in values.chunks(size) {
            let scores = self.distribution.choices.iter().map_while(|&count| row.split_off(..count));
            actions.extend(scores.map(|scores| argmax(scores) as f32));
            actions.extend(row);
        }
        spec.actions.column_of_normalized(&actions)
    }

    fn encoder(&self) -> Option<&Encoder> {
        Some(&self.encoder)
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
        let noise = self.samples_in_evaluation.then(|| graph.noise(self.action_size()));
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
