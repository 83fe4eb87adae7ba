//! Acting with several pairs: every actor proposes, and the proposal that scores highest is played.

use burn::tensor::Tensor;

use super::Settings;
use crate::agent::{ActingRule, Deterministic, Mode};
use crate::base::{Random, to_host};
use crate::data::AgentSpec;
use crate::nn::{GraphInputs, Inputs, Network, Weights};
use crate::onnx::Value;
use crate::value::Critic;

#[derive(Clone)]
pub struct Team {
    pub pairs: Vec<(Deterministic, Critic)>,
    /// Whether a proposal's score is the sum of all critics' values, and not its own critic's value.
    pub scores_jointly: bool,
}

impl Network for Team {
    fn blocks(&mut self) -> Vec<&mut Weights> {
        self.pairs.iter_mut().flat_map(|(actor, critic)| actor.blocks().into_iter().chain(critic.blocks())).collect()
    }
}

impl Team {
    pub fn new(spec: &AgentSpec, settings: &Settings, random: &mut Random) -> Self {
        let pair = |index| {
            let actor = Deterministic::new(&format!("policy{index}"), spec, settings.noise, random);
            (actor, Critic::q_ensemble(&format!("critic{index}"), spec, 1, random))
        };
        Self {
            pairs: (0..settings.imitation.pairs).map(pair).collect(),
            scores_jointly: settings.base.scores_jointly(),
        }
    }

    /// Every critic's value of the `action`, [pairs, B].
    pub fn values(&self, observation: &Inputs, action: &Tensor<3>) -> Tensor<2> {
        let values = self.pairs.iter().map(|(_, critic)| critic.values(observation, Some(action.clone()), None));
        Tensor::cat(values.collect(), 0)
    }

    /// The proposal that scores highest, [1, B, A]. Noise comes before scoring, and a tie goes to the first pair.
    pub fn choose(&self, observation: &Inputs, mode: Mode, random: &mut Random) -> Tensor<3> {
        let proposals: Vec<_> = self.pairs.iter().map(|(actor, _)| actor.play(observation, mode, random)).collect();
        let score = |(index, proposal): (usize, &Tensor<3>)| {
            let values =
                self.scoring_critics(index).map(|critic| critic.values(observation, Some(proposal.clone()), None));
            Tensor::cat(values.collect(), 0).sum_dim(0)
        };
        let scores = Tensor::cat(proposals.iter().enumerate().map(score).collect(), 0);
        let best = scores.argmax(0).unsqueeze_dim::<3>(2).expand(proposals[0].dims());
        Tensor::cat(proposals, 0).gather(0, best)
    }

    /// The critics that score the proposal of pair `index`.
    fn scoring_critics(&self, index: usize) -> impl Iterator<Item = &Critic> {
        let pairs = if self.scores_jointly { &self.pairs[..] } else { &self.pairs[index..=index] };
        pairs.iter().map(|(_, critic)| critic)
    }
}

impl ActingRule for Team {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8> {
        spec.actions.column_of_normalized(&to_host(self.choose(observation, mode, random)))
    }

    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        let graph = observation.graph;
        let proposals: Vec<_> = self.pairs.iter().map(|(actor, _)| actor.export(observation)).collect();
        let score = |(index, &proposal): (usize, &Value<'g>)| {
            let values: Vec<_> =
                self.scoring_critics(index).map(|critic| critic.export(observation, proposal)).collect();
            graph.node("Sum", &values, Vec::new())
        };
        let scores: Vec<_> = proposals.iter().enumerate().map(score).collect();
        let best = graph.concat(&scores, 0).argmax(0);
        let stacked = graph.concat(&proposals, 0);
        let shape = proposals[0].apply("Shape", &[]);
        stacked.apply("GatherElements", &[best.apply("Expand", &[shape])])
    }
}
