//! A policy that gives one action, and the noise that is added to it.
//!
//! From "Continuous control with deep reinforcement learning" (Lillicrap et al.). Smoothing the target's
//! action is from "Addressing Function Approximation Error in Actor-Critic Methods" (Fujimoto, van Hoof
//! and Meger).

use burn::tensor::Tensor;
use covey_proto::Invalid;
use serde::Deserialize;

use super::Mode;
use super::acting::ActingRule;
use crate::base::settings::not_negative;
use crate::base::{Random, normals, to_host};
use crate::data::AgentSpec;
use crate::nn::{Encoder, GraphInputs, Init, Inputs, Mlp, network_of};
use crate::onnx::Value;

/// The standard deviations of the noise on actions in [-1, 1]. `presets/parts/noise.toml` says what each is for.
#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Noise {
    explore: f32,
    target: f32,
    target_clip: f32,
}

impl Noise {
    pub fn check(&self) -> Result<(), Invalid> {
        not_negative("noise.explore", self.explore)?;
        not_negative("noise.target", self.target)?;
        not_negative("noise.target_clip", self.target_clip)
    }

    /// TD3's target policy smoothing: adds clipped noise to a target's action, of any shape.
    pub fn smooth(&self, action: Tensor<3>, random: &mut Random) -> Tensor<3> {
        add_noise(action, self.target, self.target_clip, random)
    }
}

/// Adds Gaussian noise that is clipped to ±`clip`, and keeps the action in [-1, 1].
fn add_noise(action: Tensor<3>, std: f32, clip: f32, random: &mut Random) -> Tensor<3> {
    if std == 0.0 {
        return action;
    }
    let noise = (normals(action.dims(), random, &action.device()) * std).clamp(-clip, clip);
    (action + noise).clamp(-1.0, 1.0)
}

/// The policy network of DDPG and TD3.
#[derive(Clone)]
pub struct Deterministic {
    encoder: Encoder,
    mlp: Mlp,
    pub noise: Noise,
}

network_of!(Deterministic: encoder, mlp);

impl Deterministic {
    pub fn new(name: &str, spec: &AgentSpec, noise: Noise, random: &mut Random) -> Self {
        Self {
            encoder: spec.encoder(name, 1, Init::FanIn, random),
            mlp: Mlp::new(name, &spec.architecture(0, spec.actions.size()), 1, Init::FanIn, random, &spec.device),
            noise,
        }
    }

    /// The action [1, B, A] in [-1, 1], without noise.
    pub fn action(&self, observation: &Inputs) -> Tensor<3> {
        self.mlp.forward(self.encoder.forward(observation, None)).tanh()
    }

    /// The action, with exploration noise unless `mode` is evaluation.
    pub fn play(&self, observation: &Inputs, mode: Mode, random: &mut Random) -> Tensor<3> {
        let std = if mode == Mode::Evaluate { 0.0 } else { self.noise.explore };
        add_noise(self.action(observation), std, f32::INFINITY, random)
    }
}

impl ActingRule for Deterministic {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8> {
        spec.actions.column_of_normalized(&to_host(self.play(observation, mode, random)))
    }

    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        self.mlp.export(self.encoder.export(observation, None)).tanh()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{random, tensor};

    #[test]
    fn smoothing_has_its_deviation_and_keeps_to_its_clip_and_the_bounds() {
        let noise = Noise { explore: 0.1, target: 0.2, target_clip: 0.5 };
        let smoothed = |from: f32| noise.smooth(tensor::<3>([[[from]]]).expand([1, 20_000, 1]), &mut random());
        let range = |actions: Tensor<3>| [actions.clone().min(), actions.max()].map(|end| to_host(end)[0]);
        assert_eq!([range(smoothed(0.0)), range(smoothed(0.75))], [[-0.5, 0.5], [0.25, 1.0]]);
        // Clipping at 2.5 deviations leaves 0.9887 of one.
        assert!((to_host(smoothed(0.0).square().mean().sqrt())[0] - 0.1977).abs() < 0.003);
    }
}
