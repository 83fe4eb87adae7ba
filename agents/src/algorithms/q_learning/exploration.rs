//! Acting on Q values: epsilon-greedy, noisy layers, and a bonus for the members' disagreement.
//!
//! With probability ε the action is random, and otherwise it maximizes an upper confidence bound (UCB):
//!
//! ```text
//! a = argmax_a (mean_k Q_k(s, a) + ucb · std_k Q_k(s, a))
//! ```

use burn::tensor::Tensor;
use serde::Deserialize;

use super::{QNetwork, Settings};
use crate::agent::{ActingRule, Epsilon, Mode};
use crate::base::{Random, to_host};
use crate::data::AgentSpec;
use crate::nn::{Encoder, GraphInputs, Inputs, network_of};
use crate::onnx::Value;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Exploration {
    #[serde(flatten)]
    pub epsilon: Epsilon,
    /// The initial noise scale of noisy layers. At 0 the layers are plain.
    pub noisy_sigma: f32,
    /// The weight of the members' standard deviation in the bound.
    pub ucb: f32,
}

/// The actors' policy. It is evaluated on the members' mean, with no noise and no bonus.
#[derive(Clone)]
pub struct Greedy {
    exploration: Exploration,
    network: QNetwork,
}

network_of!(Greedy: network);

impl Greedy {
    pub fn new(spec: &AgentSpec, settings: &Settings, random: &mut Random) -> Self {
        let network = QNetwork::new(spec, settings, random);
        Self { exploration: settings.exploration, network }
    }
}

impl ActingRule for Greedy {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8> {
        let scores = if mode == Mode::Evaluate {
            let returns = self.network.returns(observation, None);
            upper_confidence_bound(self.network.scores(&returns), 0.0)
        } else {
            let returns = self.network.returns(observation, Some(random));
            upper_confidence_bound(self.network.scores(&returns), self.exploration.ucb)
        };
        self.exploration.epsilon.choose(&to_host(observation.masked(scores)), &spec.actions, mode, random)
    }

    fn encoder(&self) -> Option<&Encoder> {
        Some(&self.network.encoder)
    }

    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        self.network.export_scores(observation).mean_dim(0)
    }
}

/// The mean of `values` [M, B, A] over members plus `weight` sample standard deviations, [1, B, A].
fn upper_confidence_bound(values: Tensor<3>, weight: f32) -> Tensor<3> {
    let [members, _, _] = values.dims();
    if members == 1 {
        values
    } else if weight == 0.0 {
        values.mean_dim(0)
    } else {
        values.clone().mean_dim(0) + values.var(0).sqrt() * weight
    }
}

#[cfg(test)]
mod tests {
    use covey_proto::Dtype;

    use super::*;
    use crate::agent::{Acting, Policy};
    use crate::nn::Network;
    use crate::testing::{assert_close, random, spec, tensor};

    #[test]
    fn the_bonus_matches_the_worked_numbers_and_is_zero_for_one_member() {
        let values = || tensor([[[2.0, 0.0]], [[2.0, 1.1]], [[2.0, 2.2]]]);
        assert_close(upper_confidence_bound(values(), 1.0), &[2.0, 2.2]);
        assert_close(upper_confidence_bound(values(), 0.0), &[2.0, 1.1]);
        assert_close(upper_confidence_bound(tensor([[[2.0, 1.0]]]), 1.0), &[2.0, 1.0]);
    }

    #[test]
    fn random_actions_thin_out_on_schedule_and_never_occur_in_evaluation() {
        let (spec, settings) = spec("dqn", "exploration.epsilon_steps = 1000");
        let mut actor =
            Acting { rule: Greedy::new(&spec, &settings, &mut random()), normalizer: None, spec, random: random() };
        actor.rule = actor.rule.map(|values| values * 0.0);
        let explore = |env_steps| Mode::Explore { env_steps };
        for (mode, epsilon) in [(explore(0), 1.0), (explore(500), 0.55), (explore(9000), 0.1), (Mode::Evaluate, 0.0)] {
            // All values tie, so the greedy action is 0 and half of the random ones are 1.
            let ones: f32 = Dtype::Int64.to_f32(&actor.act(&[vec![0; 12 * 20_000]], 20_000, mode)).iter().sum();
            assert!((ones / 10_000.0 - epsilon).abs() <= 0.08 * epsilon, "{ones} at {mode:?}");
        }
    }

    #[test]
    fn noise_is_redrawn_at_every_step_and_is_off_in_evaluation() {
        let (spec, settings) = spec("meanq", "exploration.noisy_sigma = 5.0");
        let mut actor =
            Acting { rule: Greedy::new(&spec, &settings, &mut random()), normalizer: None, spec, random: random() };
        let mut distinct =
            |mode| (0..50).map(|_| actor.act(&[vec![0; 12]], 1, mode)).collect::<std::collections::HashSet<_>>().len();
        assert_eq!(distinct(Mode::Explore { env_steps: 0 }), 2);
        assert_eq!(distinct(Mode::Evaluate), 1);
    }
}
