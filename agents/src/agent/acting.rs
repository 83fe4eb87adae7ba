//! From a method's rule for choosing actions to a [`Policy`].

use burn::tensor::Tensor;
use covey_proto::{Invalid, rollout};

use super::{Mode, Policy};
use crate::base::{Random, Snapshot, to_device};
use crate::data::{Normaliser, Task};
use crate::nn::{GraphInputs, Inputs, Network};
use crate::onnx::{Graph, Value};

/// The networks that a method acts with, and how.
pub trait ActingRule: Network + Send {
    /// The action column.
    fn act(&self, task: &Task, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8>;

    /// For an on-policy method: an exploring action column, and those that say how it was drawn.
    fn act_for_rollout(&self, _: &Task, _: &Inputs, _: &mut Random) -> Option<(Vec<u8>, Vec<Vec<u8>>)> {
        None
    }

    /// What [`Mode::Evaluate`] computes, [1, B, A]: an action in [-1, 1], or scores of which the
    /// highest is chosen.
    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g>;
}

/// What [`Graph::noise`] stands for, [1, B, width].
pub fn acting_noise(task: &Task, observation: &Inputs, width: usize, random: &mut Random) -> Tensor<3> {
    to_device(random.plain_normals(observation.rows() * width), [1, observation.rows(), width], &task.device)
}

pub struct Acting<Rule> {
    pub task: Task,
    pub normaliser: Option<Normaliser>,
    pub rule: Rule,
    pub random: Random,
}

impl<Rule: ActingRule + 'static> Acting<Rule> {
    pub fn boxed(task: Task, mut random: Random, rule: impl FnOnce(&Task, &mut Random) -> Rule) -> Box<dyn Policy> {
        Box::new(Self { rule: rule(&task, &mut random), normaliser: Normaliser::new(&task), task, random })
    }
}

impl<Rule> Acting<Rule> {
    fn inputs(&self, observation: &[Vec<u8>], rows: usize) -> Inputs {
        let raw = self.task.observations.inputs(observation, rows, &self.task.device);
        self.normaliser.iter().fold(raw, |seen, normaliser| normaliser.apply(seen))
    }
}

impl<Rule: ActingRule> Policy for Acting<Rule> {
    fn load(&mut self, snapshot: &Snapshot) -> Result<(), Invalid> {
        self.normaliser.load(snapshot)?;
        self.rule.load(snapshot)
    }

    fn act(&mut self, observation: &[Vec<u8>], rows: usize, mode: Mode) -> Vec<u8> {
        self.rule.act(&self.task, &self.inputs(observation, rows), mode, &mut self.random)
    }

    fn act_for_replay(&mut self, observation: &[Vec<u8>], rows: usize, env_steps: u64) -> (Vec<u8>, Vec<Vec<u8>>) {
        let inputs = self.inputs(observation, rows);
        let Some((actions, mut extras)) = self.rule.act_for_rollout(&self.task, &inputs, &mut self.random) else {
            return (self.rule.act(&self.task, &inputs, Mode::Explore { env_steps }, &mut self.random), Vec::new());
        };
        extras.extend(rollout::history_columns(observation, rows, self.task.settings.frame_stack));
        (actions, extras)
    }

    fn random(&mut self) -> &mut Random {
        &mut self.random
    }

    fn to_onnx(&self) -> Vec<u8> {
        let graph = Graph::default();
        let observation = self.task.observations.export(&graph);
        let observation = self.normaliser.iter().fold(observation, |seen, normaliser| normaliser.export(seen));
        self.task.actions.finish_model(self.rule.export(&observation))
    }
}
