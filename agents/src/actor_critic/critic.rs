//! Networks that value an observation, with or without an action.

use burn::tensor::Tensor;

use super::settings::{CriticSettings, Settings};
use crate::Random;
use crate::algorithm::Task;
use crate::network::{Architecture, Encoder, Init, Inputs, Mlp, network_of};

#[derive(Clone)]
pub struct Critic {
    encoder: Encoder,
    mlp: Mlp,
}

network_of!(Critic: encoder, mlp);

impl Critic {
    /// The ensemble of Q(s, a).
    pub fn of_actions(task: &Task, settings: &Settings, random: &mut Random) -> Self {
        let shape = (settings.ensemble.members, task.actions.size(), settings.ensemble.heads);
        Self::new("critic", task, shape, settings.critic, random)
    }

    /// A single V(s).
    pub fn of_states(task: &Task, random: &mut Random) -> Self {
        Self::new("value", task, (1, 0, 1), CriticSettings::default(), random)
    }

    fn new(
        name: &str,
        task: &Task,
        (members, actions, heads): (usize, usize, usize),
        own: CriticSettings,
        random: &mut Random,
    ) -> Self {
        let shared = &task.settings;
        let widths = [&[task.observations.features() + actions], &shared.hidden[..], &[heads]].concat();
        let plain = Architecture::new(widths, shared.activation, shared.precision);
        let architecture = Architecture { layer_norm: own.layer_norm, dropout: own.dropout, ..plain };
        Self {
            encoder: Encoder::new(name, task, members, Init::Xavier, random),
            mlp: Mlp::new(name, &architecture, members, Init::Xavier, random, &task.device),
        }
    }

    /// [M * heads, B], a member's heads side by side, from an `action` [1, B, A] in [-1, 1].
    pub fn values(&self, observation: &Inputs, action: Option<Tensor<3>>, random: &mut Random) -> Tensor<2> {
        let values = self.mlp.forward_with_dropout(self.encoder.forward(observation, action), Some(random.seed()));
        match values.dims() {
            [members, rows, 1] => values.reshape([members, rows]),
            _ => values.swap_dims(1, 2).flatten(0, 1),
        }
    }
}
