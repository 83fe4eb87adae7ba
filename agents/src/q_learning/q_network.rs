//! Networks with outputs for every action.

use burn::tensor::Tensor;

use super::Settings;
use crate::Random;
use crate::algorithm::Task;
use crate::network::{Architecture, Encoder, GraphInputs, Init, Inputs, Mlp, NoisyMlp, network_of};
use crate::onnx::Value;

/// Members share nothing.
#[derive(Clone)]
pub struct QNetwork {
    encoder: Encoder,
    /// With dueling, the hidden layers before the last, if there are any.
    body: Option<NoisyMlp>,
    /// With dueling, the value stream.
    value: Option<NoisyMlp>,
    /// With dueling, the advantage stream; without, all dense layers.
    actions: NoisyMlp,
    atoms: usize,
}

network_of!(QNetwork: encoder, body, value, actions);

impl QNetwork {
    pub fn new(task: &Task, settings: &Settings, random: &mut Random) -> Self {
        let (shared, members, atoms) = (&task.settings, settings.ensemble.members, settings.atoms());
        let encoder = Encoder::new("q", task, members, Init::FanIn, random);
        let mut dense = |name: &str, widths: &[usize], outputs: Option<usize>| {
            let widths = widths.iter().copied().chain(outputs).collect();
            let architecture = Architecture {
                is_trunk: outputs.is_none(),
                ..Architecture::new(widths, shared.activation, shared.precision)
            };
            NoisyMlp::new(
                Mlp::new(name, &architecture, members, Init::FanIn, random, &task.device),
                settings.exploration.noisy_sigma,
            )
        };
        let widths = [&[task.observations.features()], &shared.hidden[..]].concat();
        let fork = if settings.dueling { widths.len() - 2 } else { 0 };
        Self {
            encoder,
            body: (fork > 0).then(|| dense("q.body", &widths[..=fork], None)),
            value: settings.dueling.then(|| dense("q.value", &widths[fork..], Some(atoms))),
            actions: dense("q.actions", &widths[fork..], Some(task.actions.size() * atoms)),
            atoms,
        }
    }

    /// [M, B, A, L]. Noisy layers draw from `noise`, and are off without it.
    pub fn forward(&self, observation: &Inputs, mut noise: Option<&mut Random>) -> Tensor<4> {
        let mut features = self.encoder.forward(observation, None);
        if let Some(body) = &self.body {
            features = body.forward(features, noise.as_deref_mut());
        }
        let outputs = self.actions.forward(features.clone(), noise.as_deref_mut());
        let [members, rows, width] = outputs.dims();
        let outputs = outputs.reshape([members, rows, width / self.atoms, self.atoms]);
        match &self.value {
            Some(value) => duel(value.forward(features, noise), outputs),
            None => outputs,
        }
    }

    pub fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        let features = self.encoder.export(observation, None);
        let features = self.body.as_ref().map_or(features, |body| body.export(features));
        let by_atom = |network: &NoisyMlp| network.export(features).reshape(&[0, 0, -1, self.atoms as i64]);
        let outputs = by_atom(&self.actions);
        self.value.as_ref().map_or(outputs, |value| outputs + (by_atom(value) - outputs.mean_dim(2)))
    }
}

/// `value` [M, B, L] plus the centred `advantages` [M, B, A, L].
///
/// From "Dueling Network Architectures for Deep Reinforcement Learning" (Wang et al.).
fn duel(value: Tensor<3>, advantages: Tensor<4>) -> Tensor<4> {
    advantages.clone() + (value.unsqueeze_dim(2) - advantages.mean_dim(2))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, tensor};

    #[test]
    fn advantages_are_centred_over_actions_for_each_atom() {
        assert_close(duel(tensor([[[10.0, 20.0]]]), tensor([[[[1.0, 0.0], [3.0, 8.0]]]])), &[9.0, 16.0, 11.0, 24.0]);
    }
}
