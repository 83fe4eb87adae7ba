//! GRAC's policy, a clipped Gaussian, and acting with it and the search.

use burn::tensor::{Tensor, activation};

use super::cem::Search;
use crate::agent::{ActingRule, Mode};
use crate::base::{Random, normals, to_host};
use crate::data::AgentSpec;
use crate::nn::{Encoder, GraphInputs, Init, Inputs, Mlp, network_of};
use crate::onnx::Value;
use crate::value::Critic;

const MIN_STD: f32 = 0.001;

#[derive(Clone)]
pub struct ClippedGaussian {
    encoder: Encoder,
    /// Its outputs are the means before their tanh, and then the standard deviations before their softplus.
    mlp: Mlp,
}

network_of!(ClippedGaussian: encoder, mlp);

/// An action with the Gaussian that it was drawn from, each [1, B, A]. Gradients flow through all three.
pub struct Sample {
    pub mean: Tensor<3>,
    pub std: Tensor<3>,
    pub action: Tensor<3>,
}

impl ClippedGaussian {
    pub fn sample(&self, observation: &Inputs, random: &mut Random) -> Sample {
        let output = self.mlp.forward(self.encoder.forward(observation, None));
        let action_size = self.mlp.outputs() / 2;
        let mean = output.clone().narrow(2, 0, action_size).tanh();
        let raw_std = output.narrow(2, action_size, action_size);
        let std = activation::softplus(raw_std, 1.0) + MIN_STD;
        let noise = normals(mean.dims(), random, &mean.device());
        let action = (mean.clone() + std.clone() * noise).clamp(-1.0, 1.0);
        Sample { mean, std, action }
    }
}

/// The policy that actors run. It explores by sampling and, less and less often, by searching from the sample. It is
/// evaluated on the mean.
#[derive(Clone)]
pub struct GuidedPolicy {
    pub policy: ClippedGaussian,
    pub critic: Critic,
    pub search: Search,
}

network_of!(GuidedPolicy: policy, critic);

impl GuidedPolicy {
    pub fn new(spec: &AgentSpec, search: Search, random: &mut Random) -> Self {
        let architecture = spec.architecture(0, 2 * spec.actions.size());
        let policy = ClippedGaussian {
            encoder: spec.encoder("policy", 1, Init::FanIn, random),
            mlp: Mlp::new("policy", &architecture, 1, Init::FanIn, random, &spec.device),
        };
        Self { policy, critic: Critic::q_ensemble("critic", spec, 2, random), search }
    }
}

impl ActingRule for GuidedPolicy {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8> {
        let Sample { mean, action, .. } = self.policy.sample(observation, random);
        let played = match mode {
            Mode::Evaluate => mean,
            Mode::Explore { env_steps } if random.uniform(0.0, 1.0) < self.search.probability_in_acting(env_steps) => {
                self.search.improve(&self.critic, observation, action, random)
            }
            Mode::Explore { .. } => action,
        };
        spec.actions.column_of_normalized(&to_host(played))
    }

    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        let ClippedGaussian { encoder, mlp } = &self.policy;
        mlp.export(encoder.export(observation, None)).narrow(2, 0, mlp.outputs() / 2).tanh()
    }
}
