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
    /// A proposal's score is the sum of all critics' values, and not its own critic's.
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
            (actor, Critic::of_actions(&format!("critic{index}"), spec, 1, random))
        };
        Self {
            pairs: (0..settings.imitation.pairs).map(pair).collect(),
            scores_jointly: settings.base.scores_jointly(),
        }
    }

    /// Every critic's, [pairs, B].
    pub fn values(&self, observation: &Inputs, action: &Tensor<3>) -> Tensor<2> {
        Tensor::cat(
            self.pairs.iter().map(|(_, critic)| critic.values(observation, Some(action.clone()), None)).collect(),
            0,
        )
    }

    /// [1, B, A]. Noise comes before scoring, and a tie goes to the first pair.
    pub fn choose(&self, observation: &Inputs, mode: Mode, random: &mut Random) -> Tensor<3> {
        let proposals: Vec<_> = self.pairs.iter().map(|(actor, _)| actor.play(observation, mode, random)).collect();
        let score = |(own, proposal): (usize, &Tensor<3>)| {
            let values = self.judges(own).map(|critic| critic.values(observation, Some(proposal.clone()), None));
            Tensor::cat(values.collect(), 0).sum_dim(0)
        };
        let best = Tensor::cat(proposals.iter().enumerate().map(score).collect(), 0).argmax(0).unsqueeze_dim::<3>(2);
        let shape = proposals[0].dims();
        Tensor::cat(proposals, 0).gather(0, best.expand(shape))
    }

    fn judges(&self, own: usize) -> impl Iterator<Item = &Critic> {
        self.pairs[if self.scores_jointly { 0..self.pairs.len() } else { own..own + 1 }]
            .iter()
            .map(|(_, critic)| critic)
    }
}

impl ActingRule for Team {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8> {
        spec.actions.column_of_normalized(&to_host(self.choose(observation, mode, random)))
    }

    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        let graph = observation.graph;
        let proposals: Vec<_> = self.pairs.iter().map(|(actor, _)| actor.export(observation)).collect();
        let score = |(own, &proposal): (usize, &Value<'g>)| {
            graph.node(
                "Sum",
                &self.judges(own).map(|critic| critic.export(observation, proposal)).collect::<Vec<_>>(),
                Vec::new(),
            )
        };
        let best = graph.concat(&proposals.iter().enumerate().map(score).collect::<Vec<_>>(), 0).argmax(0);
        graph
            .concat(&proposals, 0)
            .apply("GatherElements", &[best.apply("Expand", &[proposals[0].apply("Shape", &[])])])
    }
}
