//! Networks with outputs for every action.

use burn::tensor::{Int, Tensor};

use super::Settings;
use crate::base::{Random, indices_to_device};
use crate::data::AgentSpec;
use crate::nn::{Architecture, Encoder, GraphInputs, Init, Inputs, Mlp, NoisyMlp, network_of};
use crate::onnx::Value;
use crate::value::distributional::{Fractions, Head, HeadKind, ReturnDistribution};

/// Members share nothing but any learned fractions.
#[derive(Clone)]
pub struct QNetwork {
    encoder: Encoder,
    /// With dueling or an implicit head, the hidden layers before the last, if there are any.
    body: Option<NoisyMlp>,
    /// With dueling, the value stream.
    value: Option<NoisyMlp>,
    /// With dueling, the advantage stream; without, all further layers.
    actions: NoisyMlp,
    pub head: Head,
    choices: usize,
}

network_of!(QNetwork: encoder, body, value, actions, head);

impl QNetwork {
    pub fn new(spec: &AgentSpec, settings: &Settings, random: &mut Random) -> Self {
        let shared = &spec.settings;
        let members = settings.ensemble.members;
        let outputs = settings.head().outputs();
        let encoder = spec.encoder("q", members, Init::FanIn, random);
        let architecture = |widths: Vec<usize>| Architecture::new(widths, shared.activation, shared.precision);
        let mut dense = |name: &str, architecture: &Architecture| {
            let mean = Mlp::new(name, architecture, members, Init::FanIn, random, &spec.device);
            NoisyMlp::new(mean, settings.exploration.noisy_sigma)
        };
        let features = [spec.observations.features()];
        let (earlier, last) = shared.hidden.split_at(shared.hidden.len() - 1);
        let (trunk, rest) = match settings.head {
            HeadKind::Implicit => (Head::trunk_widths(spec, 0), last),
            _ if settings.dueling => ([&features, earlier].concat(), last),
            _ => (features.to_vec(), &shared.hidden[..]),
        };
        let stream = |outputs| architecture([&trunk[trunk.len() - 1..], rest, &[outputs]].concat());
        let body = Architecture { is_trunk: true, ..architecture(trunk.clone()) };
        Self {
            encoder,
            body: (trunk.len() > 1).then(|| dense("q.body", &body)),
            value: settings.dueling.then(|| dense("q.value", &stream(outputs))),
            actions: dense("q.actions", &stream(spec.actions.size() * outputs)),
            head: Head::new("q", spec, settings.head(), &body, members, 0, random),
            choices: spec.actions.size(),
        }
    }

    /// [M, B, A, P]. Noisy layers draw from `noise`, and are off without it.
    pub fn forward(&self, observation: &Inputs, fractions: &Fractions, mut noise: Option<&mut Random>) -> Tensor<4> {
        let mut features = self.encoder.forward(observation, None);
        if let Some(body) = &self.body {
            features = body.forward(features, noise.as_deref_mut());
        }
        self.head.outputs(features, fractions, |features| {
            let outputs = self.actions.forward(features.clone(), noise.as_deref_mut());
            let [members, rows, width] = outputs.dims();
            let outputs = outputs.reshape([members, rows, self.choices, width / self.choices]);
            match &self.value {
                Some(value) => duel(value.forward(features, noise), outputs),
                None => outputs,
            }
        })
    }

    /// With a row for each action of each observation. The stream also draws any random fractions.
    pub fn returns(&self, observation: &Inputs, mut random: Option<&mut Random>) -> ReturnDistribution {
        let fractions = self.head.fractions(observation, None, random.as_deref_mut());
        let outputs = self.forward(observation, &fractions, random).flatten(1, 2);
        self.head.returns(outputs, &fractions.repeated(self.choices, self.head.settings.atoms()))
    }

    /// What actions are chosen by, [M, B, A]: the risk measure of [`Self::returns`].
    pub fn scores(&self, returns: &ReturnDistribution) -> Tensor<3> {
        let scores = self.head.settings.risk.of(returns);
        let [members, rows, _] = scores.dims();
        scores.reshape([members, rows / self.choices, self.choices])
    }

    pub fn export_scores<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        let features = self.encoder.export(observation, None);
        let fractions = self.head.export_fractions(observation);
        let features = self.body.as_ref().map_or(features, |body| body.export(features));
        let settings = self.head.settings;
        let choices = self.choices as i64;
        let outputs = self.head.export_outputs(features, &fractions, self.choices, |features| {
            let by_action =
                |network: &NoisyMlp| network.export(features).reshape(&[0, 0, -1, settings.outputs() as i64]);
            let outputs = by_action(&self.actions);
            self.value.as_ref().map_or(outputs, |value| outputs + (by_action(value) - outputs.mean_dim(2)))
        });
        let width = if settings.kind == HeadKind::Implicit { settings.atoms() } else { settings.outputs() };
        let fractions = fractions.repeated(self.choices, settings.atoms());
        settings
            .risk
            .of(&self.head.returns(outputs.reshape(&[0, -1, width as i64]), &fractions))
            .reshape(&[0, -1, choices])
    }
}

/// The ensemble's prediction. Probabilities or quantiles are averaged, never logits.
pub fn ensemble_mean(returns: ReturnDistribution) -> ReturnDistribution {
    returns.map_members(|each| if each.dims()[0] > 1 { each.mean_dim(0) } else { each })
}

/// The index of each of `actions` [G, B, 1] in a [G, B, A] tensor that has been flattened.
pub fn flat_indices(actions: Tensor<3, Int>, action_count: usize) -> Tensor<1, Int> {
    let count = actions.shape().num_elements();
    let row_starts = (0..count).map(|row| (row * action_count) as i64).collect();
    indices_to_device(row_starts, [count], &actions.device()) + actions.flatten(0, 2)
}

/// The outputs [M, B, P] for `actions` [1 or M, B, 1], from those for every action, [M, B, A, P].
pub fn gather_actions(outputs: Tensor<4>, actions: Tensor<3, Int>) -> Tensor<3> {
    let [members, batch_size, action_count, width] = outputs.dims();
    let indices = flat_indices(actions.expand([members, batch_size, 1]), action_count);
    outputs.flatten::<2>(0, 2).select(0, indices).reshape([members, batch_size, width])
}

/// `value` [M, B, L] plus the centered `advantages` [M, B, A, L].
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
    fn advantages_are_centered_over_actions_for_each_atom() {
        assert_close(duel(tensor([[[10.0, 20.0]]]), tensor([[[[1.0, 0.0], [3.0, 8.0]]]])), &[9.0, 16.0, 11.0, 24.0]);
    }
}
