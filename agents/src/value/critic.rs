//! Networks that value an observation, with or without an action.

use burn::tensor::Tensor;
use serde::Deserialize;

use crate::base::Random;
use crate::data::AgentSpec;
use crate::nn::{Architecture, Encoder, GraphInputs, Init, Inputs, Mlp, network_of};
use crate::onnx::Value;

#[derive(Debug, Clone, Copy, Default, Deserialize)]
pub struct CriticSettings {
    pub layer_norm: bool,
    pub dropout: f32,
}

#[derive(Debug, Clone, Copy)]
pub struct CriticShape {
    pub members: usize,
    /// The action's dimensions for Q(s, a), or 0 for V(s).
    pub action_inputs: usize,
    /// The outputs of each member.
    pub heads: usize,
}

#[derive(Clone)]
pub struct Critic {
    encoder: Encoder,
    mlp: Mlp,
}

network_of!(Critic: encoder, mlp);

impl Critic {
    /// Plain members with one value each of Q(s, a).
    pub fn of_actions(name: &str, spec: &AgentSpec, members: usize, random: &mut Random) -> Self {
        Self::new(
            name,
            spec,
            CriticShape { members, action_inputs: spec.actions.size(), heads: 1 },
            CriticSettings::default(),
            random,
        )
    }

    /// A single V(s).
    pub fn of_states(spec: &AgentSpec, random: &mut Random) -> Self {
        Self::new(
            "value",
            spec,
            CriticShape { members: 1, action_inputs: 0, heads: 1 },
            CriticSettings::default(),
            random,
        )
    }

    pub fn new(
        name: &str,
        spec: &AgentSpec,
        shape: CriticShape,
        settings: CriticSettings,
        random: &mut Random,
    ) -> Self {
        let CriticShape { members, action_inputs, heads } = shape;
        let architecture = Architecture {
            layer_norm: settings.layer_norm,
            dropout: settings.dropout,
            ..spec.architecture(action_inputs, heads)
        };
        Self {
            encoder: spec.encoder(name, members, Init::Xavier, random),
            mlp: Mlp::new(name, &architecture, members, Init::Xavier, random, &spec.device),
        }
    }

    /// [M * heads, B], a member's heads side by side, from an `action` [1, B, A] in [-1, 1].
    /// Units are dropped, if any are to be, only when there is a stream to choose them with.
    pub fn values(&self, observation: &Inputs, action: Option<Tensor<3>>, random: Option<&mut Random>) -> Tensor<2> {
        let values = self.mlp.forward_with_dropout(self.encoder.forward(observation, action), random.map(Random::seed));
        match values.dims() {
            [members, rows, 1] => values.reshape([members, rows]),
            _ => values.swap_dims(1, 2).flatten(0, 1),
        }
    }

    /// The first head's values of several `actions` [N, B, A] for each row, [M, N, B]. Images are encoded once.
    pub fn values_of_each(&self, observation: &Inputs, actions: Tensor<3>) -> Tensor<3> {
        let [count, rows, width] = actions.dims();
        let features = self.encoder.forward(observation, None);
        let actions = actions.reshape([1, count * rows, width]).expand([features.dims()[0], count * rows, width]);
        let values = self.mlp.forward(Tensor::cat(vec![features.repeat_dim(1, count), actions], 2));
        values.narrow(2, 0, 1).reshape([-1, count as i32, rows as i32])
    }

    /// [M, B, heads].
    pub fn export<'g>(&self, observation: &GraphInputs<'g>, action: Value<'g>) -> Value<'g> {
        self.mlp.export(self.encoder.export(observation, Some(action)))
    }
}
