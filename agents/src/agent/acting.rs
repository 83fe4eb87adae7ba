//! Turning a method's rule for choosing actions into a [`Policy`].

use burn::tensor::Tensor;
use covey_proto::{Dtype, Invalid, rollout};

use super::perceiving::Perceived;
use super::{Decision, Mode, Policy};
use crate::base::{Random, Snapshot, to_device};
use crate::data::{AgentSpec, Normalizer};
use crate::nn::{Encoder, GraphInputs, Inputs, Network};
use crate::onnx::{Graph, Value};

/// The networks that a method acts with, and how.
pub trait ActingRule: Network + Send {
    /// Chooses an action for each observation, and gives the action column.
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8>;

    /// An on-policy method gives an exploring action column, and the extra columns that say how it was drawn.
    fn act_for_rollout(&self, _: &AgentSpec, _: &Inputs, _: &mut Random) -> Option<(Vec<u8>, Vec<Vec<u8>>)> {
        None
    }

    /// In a method that can have memory, the encoder that holds it.
    fn encoder(&self) -> Option<&Encoder> {
        None
    }

    /// What [`Mode::Evaluate`] computes before any mask, [1, B, A]: scores of which each branch's highest is chosen, and
    /// then amounts in [-1, 1].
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

impl<Rule: ActingRule> Policy for Acting<Rule> {
    fn load(&mut self, snapshot: &Snapshot) -> Result<(), Invalid> {
        self.normalizer.load(snapshot)?;
        self.rule.load(snapshot)
    }

    fn act(&mut self, observation: &[Vec<u8>], batch_size: usize, mode: Mode) -> Vec<u8> {
        self.decide(observation, batch_size, mode).actions
    }

    fn act_for_replay(
        &mut self,
        observation: &[Vec<u8>],
        batch_size: usize,
        env_steps: u64,
    ) -> (Vec<u8>, Vec<Vec<u8>>) {
        let Decision { actions, extras, .. } = self.decide(observation, batch_size, Mode::Explore { env_steps });
        (actions, extras)
    }

    fn decide(&mut self, observation: &[Vec<u8>], batch_size: usize, mode: Mode) -> Decision {
        let Self { spec, normalizer, rule, random } = self;
        let perceived = Perceived::new(spec, normalizer.as_ref(), rule.encoder(), observation, batch_size);
        let explores = mode != Mode::Evaluate;
        let for_rollout = explores.then(|| rule.act_for_rollout(spec, &perceived.inputs, random)).flatten();
        let is_rollout = for_rollout.is_some();
        let (actions, mut extras) =
            for_rollout.unwrap_or_else(|| (rule.act(spec, &perceived.inputs, mode, random), Vec::new()));
        let states = perceived.next_states(spec, &actions);
        if explores && !states.is_empty() {
            extras.push(perceived.states);
        }
        if is_rollout {
            let frames = &observation[..spec.observations.columns()];
            extras.extend(rollout::history_columns(frames, batch_size, spec.settings.frame_stack));
        }
        Decision { actions, extras, states }
    }

    fn random(&mut self) -> &mut Random {
        &mut self.random
    }

    fn to_onnx(&self) -> Vec<u8> {
        let graph = Graph::default();
        let AgentSpec { observations, actions, .. } = &self.spec;
        let (mut observation, mask) = observations.export(&graph, actions.mask_field());
        if let Some(normalizer) = &self.normalizer {
            observation = normalizer.export(observation);
        }
        let Some((shape, encoder)) = observations.memory.zip(self.rule.encoder()) else {
            drop(actions.export(self.rule.export(&observation), mask));
            return graph.encode();
        };

        let width = shape.state_width();
        let state = graph.input("state", Dtype::Float32, &[width]);
        let cells = state.narrow(1, 0, shape.cells_width()).reshape(&[0, shape.members as i64, -1]).permute(&[1, 0, 2]);
        let previous_action = state.reshape(&[1, -1, width as i64]).narrow(2, shape.cells_width(), shape.action_width);
        let recalled = encoder.export_recall(&observation, cells, previous_action).expect("the encoder has memory");
        let features = GraphInputs { graph: &graph, vector: Some(recalled.features), images: Vec::new() };
        let remembered_action = actions.export(self.rule.export(&features), mask)();
        let by_row = [recalled.cells, remembered_action].map(|part| part.permute(&[1, 0, 2]).reshape(&[0, -1]));
        graph.output(graph.concat(&by_row, 1), "next_state", Dtype::Float32, &[width]);
        graph.encode()
    }
}
