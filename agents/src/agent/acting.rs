//! Turning a method's rule for choosing actions into a [`Policy`].

use burn::tensor::Tensor;
use covey_proto::{Invalid, rollout};

use super::{Mode, Policy};
use crate::base::{Random, Snapshot, to_device};
use crate::data::{AgentSpec, Normalizer};
use crate::nn::{GraphInputs, Inputs, Network};
use crate::onnx::{Graph, Value};

/// The networks that a method acts with, and how.
pub trait ActingRule: Network + Send {
    /// Chooses an action for each observation, and gives the action column.
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8>;

    /// An on-policy method gives an exploring action column, and the extra columns that say how it was drawn.
    fn act_for_rollout(&self, _: &AgentSpec, _: &Inputs, _: &mut Random) -> Option<(Vec<u8>, Vec<Vec<u8>>)> {
        None
    }

    /// What [`Mode::Evaluate`] computes, [1, B, A]: an action in [-1, 1], or scores of which the
    /// highest is chosen.
    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g>;
}

/// The standard normal draws [1, B, width] that [`Graph::noise`] stands for in an exported policy.
pub fn acting_noise(spec: &AgentSpec, observation: &Inputs, width: usize, random: &mut Random) -> Tensor<3> {
    let batch_size = observation.batch_size();
    to_device(random.box_muller_normals(batch_size * width), [1, batch_size, width], &spec.device)
}

/// The [`Policy`] that follows an [`ActingRule`], on normalized observations if the settings ask for them.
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
        new_rule: impl FnOnce(&AgentSpec, &mut Random) -> Rule,
    ) -> Box<dyn Policy> {
        let rule = new_rule(&spec, &mut random);
        let normalizer = Normalizer::new(&spec);
        Box::new(Self { spec, normalizer, rule, random })
    }
}

impl<Rule> Acting<Rule> {
    fn inputs(&self, observation: &[Vec<u8>], batch_size: usize) -> Inputs {
        let raw = self.spec.observations.inputs(observation, batch_size, &self.spec.device);
        match &self.normalizer {
            Some(normalizer) => normalizer.apply(raw),
            None => raw,
        }
    }
}

impl<Rule: ActingRule> Policy for Acting<Rule> {
    fn load(&mut self, snapshot: &Snapshot) -> Result<(), Invalid> {
        self.normalizer.load(snapshot)?;
        self.rule.load(snapshot)
    }

    fn act(&mut self, observation: &[Vec<u8>], batch_size: usize, mode: Mode) -> Vec<u8> {
        let inputs = self.inputs(observation, batch_size);
        self.rule.act(&self.spec, &inputs, mode, &mut self.random)
    }

    fn act_for_replay(
        &mut self,
        observation: &[Vec<u8>],
        batch_size: usize,
        env_steps: u64,
    ) -> (Vec<u8>, Vec<Vec<u8>>) {
        let inputs = self.inputs(observation, batch_size);
        if let Some((actions, mut extras)) = self.rule.act_for_rollout(&self.spec, &inputs, &mut self.random) {
            extras.extend(rollout::history_columns(observation, batch_size, self.spec.settings.frame_stack));
            return (actions, extras);
        }
        let actions = self.rule.act(&self.spec, &inputs, Mode::Explore { env_steps }, &mut self.random);
        (actions, Vec::new())
    }

    fn random(&mut self) -> &mut Random {
        &mut self.random
    }

    fn to_onnx(&self) -> Vec<u8> {
        let graph = Graph::default();
        let mut observation = self.spec.observations.export(&graph);
        if let Some(normalizer) = &self.normalizer {
            observation = normalizer.export(observation);
        }
        self.spec.actions.encode_onnx(self.rule.export(&observation))
    }
}
