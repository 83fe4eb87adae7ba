//! IQL's policy: a Gaussian around tanh(μ(s)), whose deviations are the same in every state.
//!
//! Only the mean is squashed, so an action on a bound has a finite log-probability. Datasets have many such actions.

use std::f32::consts::TAU;

use burn::tensor::{Tensor, activation};

use crate::agent::{ActingRule, Mode};
use crate::base::{Random, normals, to_host};
use crate::data::AgentSpec;
use crate::nn::{Encoder, GraphInputs, Init, Inputs, Mlp, Weights, network_of};
use crate::onnx::Value;

/// The lowest and highest log σ.
const LOG_STD_RANGE: (f32, f32) = (-5.0, 2.0);

#[derive(Clone)]
pub struct Gaussian {
    encoder: Encoder,
    mlp: Mlp,
    /// The sigmoid of each is the place of its log σ in [`LOG_STD_RANGE`].
    std_logits: Weights,
}

network_of!(Gaussian: encoder, mlp, std_logits);

impl Gaussian {
    pub fn new(spec: &AgentSpec, random: &mut Random) -> Self {
        let action_size = spec.actions.size();
        Self {
            encoder: spec.encoder("policy", 1, Init::FanIn, random),
            mlp: Mlp::new("policy", &spec.architecture(0, action_size), 1, Init::FanIn, random, &spec.device),
            std_logits: Weights::vector("policy.std_logits", &vec![0.0; action_size], &spec.device),
        }
    }

    /// The mean action, [1, B, A].
    pub fn mean(&self, observation: &Inputs) -> Tensor<3> {
        self.mlp.forward(self.encoder.forward(observation, None)).tanh()
    }

    /// log σ, [1, 1, A].
    fn log_std(&self) -> Tensor<3> {
        let (lowest, highest) = LOG_STD_RANGE;
        activation::sigmoid(self.std_logits.values.clone()).unsqueeze() * (highest - lowest) + lowest
    }

    /// log π(a|s), [1, B].
    pub fn log_prob(&self, observation: &Inputs, action: Tensor<3>) -> Tensor<2> {
        let log_std = self.log_std();
        let distance = (self.mean(observation) - action) / log_std.clone().exp();
        ((distance.square() + TAU.ln()) * -0.5 - log_std).sum_dim(2).squeeze_dim(2)
    }
}

/// The policy explores by sampling and clipping, and is evaluated on its mean.
impl ActingRule for Gaussian {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8> {
        let mut action = self.mean(observation);
        if mode != Mode::Evaluate {
            let noise = normals([1, observation.batch_size(), spec.actions.size()], random, &spec.device);
            action = (action + noise * self.log_std().exp()).clamp(-1.0, 1.0);
        }
        spec.actions.column_of_normalized(&to_host(action))
    }

    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        self.mlp.export(self.encoder.export(observation, None)).tanh()
    }
}
