//! A policy that is a network fed with noise. It has no density, and can keep several peaks.
//!
//! From "PACER: A Fully Push-forward-based Distributional Reinforcement Learning Algorithm" (Bai et al.).

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::tanh_gaussian::LOG_STD_RANGE;
use super::uniformity::Uniformity;
use super::{ActionSample, ActionSampler, PolicyHead, PolicyLossInputs};
use crate::agent::{ActingRule, Mode, acting_noise};
use crate::algorithms::actor_critic;
use crate::base::settings::OrAuto;
use crate::base::{DeviceMetrics, LazyWeights, Random, normals, to_host};
use crate::data::AgentSpec;
use crate::nn::{Array, Encoder, Function, GraphInputs, Init, Inputs, Mlp, Network, StateVisitor, network_of};
use crate::onnx::Value;
use crate::optim::TrainState;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Settings {
    inputs: OrAuto<usize>,
    gaussian: bool,
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        let inputs = self.inputs.0.unwrap_or(1);
        require!((1..=1024).contains(&inputs), "noise_fed.inputs is {inputs}; it must be 1 to 1024, or \"auto\"");
        Ok(())
    }
}

#[derive(Clone)]
pub struct NoiseFed {
    encoder: Encoder,
    mlp: Mlp,
    noise_width: usize,
    is_gaussian: bool,
}

network_of!(NoiseFed: encoder, mlp);

impl NoiseFed {
    pub fn new(spec: &AgentSpec, settings: Settings, random: &mut Random) -> Self {
        let actions = spec.actions.size();
        let noise_width = if settings.gaussian { actions } else { settings.inputs.0.unwrap_or(actions.max(5)) };
        let architecture =
            if settings.gaussian { spec.architecture(0, 2 * actions) } else { spec.architecture(noise_width, actions) };
        Self {
            encoder: spec.encoder("policy", 1, Init::FanIn, random),
            mlp: Mlp::new("policy", &architecture, 1, Init::FanIn, random, &spec.device),
            noise_width,
            is_gaussian: settings.gaussian,
        }
    }

    fn push_forward<T: Array>(&self, features: T, noise: T) -> T {
        if !self.is_gaussian {
            return T::cat(vec![features, noise], 2).forward(&self.mlp).elementwise(Function::Tanh);
        }
        let outputs = features.forward(&self.mlp);
        let width = self.noise_width;
        let deviation =
            outputs.clone().narrow(2, width, width).clip(LOG_STD_RANGE.0, LOG_STD_RANGE.1).elementwise(Function::Exp);
        (outputs.narrow(2, 0, width) + deviation * noise).elementwise(Function::Tanh)
    }

    /// [1, B * count, A].
    fn sample(&self, observation: &Inputs, count: usize, random: &mut Random) -> Tensor<3> {
        let features = self.encoder.forward(observation, None);
        let [_, rows, width] = features.dims();
        let noise = normals(rows * count, self.noise_width, random, &features.device());
        self.push_forward(features.repeat_rows(count, width), noise)
    }
}

/// It samples in evaluation too: with no noise it might act between two peaks.
impl ActingRule for NoiseFed {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, _: Mode, random: &mut Random) -> Vec<u8> {
        let noise = acting_noise(spec, observation, self.noise_width, random);
        spec.actions.column_of_normalized(&to_host(self.push_forward(self.encoder.forward(observation, None), noise)))
    }

    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        self.push_forward(self.encoder.export(observation, None), observation.graph.noise(self.noise_width))
    }
}

pub struct Learner {
    policy: TrainState<NoiseFed>,
    uniformity: Uniformity,
}

impl Learner {
    pub fn new(spec: &AgentSpec, settings: &actor_critic::Settings, random: &mut Random) -> Self {
        let policy = super::train_state(NoiseFed::new(spec, settings.noise_fed, random), spec, settings);
        Self { policy, uniformity: Uniformity::new(spec, settings.uniformity) }
    }
}

impl PolicyHead for Learner {
    fn next_action(&mut self, observation: &Inputs, random: &mut Random) -> ActionSample {
        ActionSample::without_entropy(self.policy.target().sample(observation, 1, random))
    }

    fn train(
        &mut self,
        PolicyLossInputs { batch, value, learning_rate }: PolicyLossInputs<'_>,
        random: &mut Random,
        metrics: &mut DeviceMetrics,
    ) {
        let observation = &batch.observation;
        let samples = self.uniformity.samples();
        let (loss, distance) = self.policy.gradient_step(learning_rate, |policy| {
            let loss = value(observation, policy.sample(observation, 1, random), random).mean().neg();
            let distance =
                (samples > 0).then(|| self.uniformity.distance(policy.sample(observation, samples, random), random));
            let penalty = distance.clone().map(|distance| distance * self.uniformity.weight());
            (penalty.into_iter().fold(loss, Tensor::add), distance.map(Tensor::inner))
        });
        metrics.record("policy_loss", loss);
        if let Some(distance) = distance {
            self.uniformity.adapt(distance, learning_rate, metrics);
        }
    }

    fn sampler(&self) -> ActionSampler {
        let policy = self.policy.online.clone();
        Box::new(move |observation, random| ActionSample::without_entropy(policy.sample(observation, 1, random)))
    }

    fn weights(&self) -> LazyWeights {
        self.policy.online.lazy_weights()
    }

    fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        self.policy.visit_state("policy", visitor)?;
        self.uniformity.visit_state(visitor)
    }
}
