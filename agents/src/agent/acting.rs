//! From a method's rule for choosing actions to a [`Policy`].

use burn::tensor::Tensor;
use covey_proto::{Invalid, rollout};

use super::{Mode, Policy};
use crate::base::{Random, Snapshot, to_device};
use crate::data::{AgentSpec, Normalizer};
use crate::nn::{GraphInputs, Inputs, Network};
use crate::onnx::{Graph, Value};

/// The networks that a method acts with, and how.
pub trait ActingRule: Network + Send {
    /// The action column.
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8>;

    /// For an on-policy method: an exploring action column, and those that say how it was drawn.
    fn act_for_rollout(&self, _: &AgentSpec, _: &Inputs, _: &mut Random) -> Option<(Vec<u8>, Vec<Vec<u8>>)> {
        None
    }

    /// What [`Mode::Evaluate`] computes, [1, B, A]: an action in [-1, 1], or scores of which the
    /// highest is chosen.
    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g>;
}

/// What [`Graph::noise`] stands for, [1, B, width].
pub fn acting_noise(spec: &AgentSpec, observation: &Inputs, width: usize, random: &mut Random) -> Tensor<3> {
    to_device(
        random.plain_normals(observation.batch_size() * width),
        [1, observation.batch_size(), width],
        &spec.device,
    )
}

pub struct Acting<Rule> {
    pub spec: AgentSpec,
    pub normalizer: Option<Normalizer>,
    pub rule: Rule,
    pub random: Random,
}

impl<Rule: ActingRule + 'static> Acting<Rule> {
    pub fn boxed(
        spec: AgentSpec,
        mut random: Random,
        rule: impl FnOnce(&AgentSpec, &mut Random) -> Rule,
    ) -> Box<dyn Policy> {
        Box::new(Self { rule: rule(&spec, &mut random), normalizer: Normalizer::new(&spec), spec, random })
    }
}

impl<Rule> Acting<Rule> {
    fn inputs(&self, observation: &[Vec<u8>], rows: usize) -> Inputs {
        let raw = self.spec.observations.inputs(observation, rows, &self.spec.device);
        self.normalizer.iter().fold(raw, |observation, normalizer| normalizer.apply(observation))
    }
}

impl<Rule: ActingRule> Policy for Acting<Rule> {
    fn load(&mut self, snapshot: &Snapshot) -> Result<(), Invalid> {
        self.normalizer.load(snapshot)?;
        self.rule.load(snapshot)
    }

    fn act(&mut self, observation: &[Vec<u8>], rows: usize, mode: Mode) -> Vec<u8> {
        self.rule.act(&self.spec, &self.inputs(observation, rows), mode, &mut self.random)
    }

    fn act_for_replay(&mut self, observation: &[Vec<u8>], rows: usize, env_steps: u64) -> (Vec<u8>, Vec<Vec<u8>>) {
        let inputs = self.inputs(observation, rows);
        let Some((actions, mut extras)) = self.rule.act_for_rollout(&self.spec, &inputs, &mut self.random) else {
            return (self.rule.act(&self.spec, &inputs, Mode::Explore { env_steps }, &mut self.random), Vec::new());
        };
        extras.extend(rollout::history_columns(observation, rows, self.spec.settings.frame_stack));
        (actions, extras)
    }

    fn random(&mut self) -> &mut Random {
        &mut self.random
    }

    fn to_onnx(&self) -> Vec<u8> {
        let graph = Graph::default();
        let observation = self.spec.observations.export(&graph);
        let observation =
            self.normalizer.iter().fold(observation, |observation, normalizer| normalizer.export(observation));
        self.spec.actions.finish_model(self.rule.export(&observation))
    }
}
