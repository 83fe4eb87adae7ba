//! GRAC's policy, a clipped Gaussian, and acting with it and the search.

use burn::tensor::{Tensor, activation};

use super::cem::{Search, better};
use crate::agent::{ActingRule, Mode};
use crate::base::{Random, to_device, to_host};
use crate::data::AgentSpec;
use crate::nn::{Encoder, GraphInputs, Init, Inputs, Mlp, Network, network_of};
use crate::onnx::Value;
use crate::value::Critic;

const LEAST_DEVIATION: f32 = 0.001;

#[derive(Clone)]
pub struct ClippedGaussian {
    encoder: Encoder,
    /// Gives the means before their tanh, then the deviations before their softplus.
    mlp: Mlp,
}

network_of!(ClippedGaussian: encoder, mlp);

/// [1, B, A] each. Gradients flow through all.
pub struct Sample {
    pub mean: Tensor<3>,
    pub deviation: Tensor<3>,
    pub action: Tensor<3>,
}

impl ClippedGaussian {
    pub fn sample(&self, observation: &Inputs, random: &mut Random) -> Sample {
        let output = self.mlp.forward(self.encoder.forward(observation, None));
        let actions = self.mlp.outputs() / 2;
        let mean = output.clone().narrow(2, 0, actions).tanh();
        let raw = output.narrow(2, actions, actions);
        let deviation = activation::softplus(raw, 1.0) + LEAST_DEVIATION;
        let noise = to_device(random.normals(mean.shape().num_elements()), mean.dims(), &mean.device().inner());
        Sample { action: (mean.clone() + deviation.clone() * noise).clamp(-1.0, 1.0), mean, deviation }
    }
}

/// Explores by sampling and, less and less often, by searching from the sample. It is evaluated on the mean.
#[derive(Clone)]
pub struct Guided {
    pub policy: ClippedGaussian,
    pub critic: Critic,
    pub search: Search,
}

network_of!(Guided: policy, critic);

impl Guided {
    pub fn new(spec: &AgentSpec, search: Search, random: &mut Random) -> Self {
        let policy = ClippedGaussian {
            encoder: spec.encoder("policy", 1, Init::FanIn, random),
            mlp: Mlp::new(
                "policy",
                &spec.architecture(0, 2 * spec.actions.size()),
                1,
                Init::FanIn,
                random,
                &spec.device,
            ),
        };
        Self { policy, critic: Critic::of_actions("critic", spec, 2, random), search }
    }
}

impl ActingRule for Guided {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8> {
        let Sample { mean, action, .. } = self.policy.sample(observation, random);
        let played = match mode {
            Mode::Evaluate => mean,
            Mode::Explore { env_steps } if random.uniform(0.0, 1.0) < self.search.chance(env_steps) => {
                let found = self.search.run(&self.critic.select_members(&[1]), observation, action.clone(), random);
                better(&self.critic, observation, action, found)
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
