//! From an observation to a table's row, and acting on that row.

use burn::tensor::Device;
use covey_proto::Dtype;

use super::tables::explore;
use crate::agent::{ActingRule, Epsilon, Mode, best};
use crate::base::{Random, to_device, to_host};
use crate::data::AgentSpec;
use crate::nn::{GraphInputs, Inputs, Weights, network_of};
use crate::onnx::Value;

/// States are numbered like digits, with the observation's first element the lowest.
#[derive(Clone)]
pub struct States {
    pub count: usize,
    /// What each one-hot input adds to the number.
    worth: Vec<f32>,
}

impl States {
    pub fn new(spec: &AgentSpec) -> Self {
        let mut states = Self { count: 1, worth: Vec::new() };
        for choices in spec.observations.choices().unwrap_or_default() {
            states.worth.extend((0..choices).map(|choice| (choice * states.count) as f32));
            states.count *= choices;
        }
        states
    }

    pub fn indices(&self, observation: &Inputs) -> Vec<usize> {
        let number = |row: &[f32]| row.iter().zip(&self.worth).map(|(on, worth)| on * worth).sum::<f32>() as usize;
        observation.vector.clone().map(to_host).unwrap_or_default().chunks(self.worth.len()).map(number).collect()
    }
}

#[derive(Clone)]
pub struct Lookup {
    states: States,
    /// [states, actions].
    table: Weights,
    epsilon: Epsilon,
}

network_of!(Lookup: table);

impl Lookup {
    pub fn new(spec: &AgentSpec, epsilon: Epsilon, values: Vec<f32>) -> Self {
        let states = States::new(spec);
        let cells = values.len();
        let layout = [("q.table".into(), vec![states.count, spec.actions.size()])].into();
        Self {
            states,
            table: Weights { layout, values: to_device(values, [1, cells], &Device::flex()), rate_share: 1.0 },
            epsilon,
        }
    }
}

impl ActingRule for Lookup {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8> {
        let actions = spec.actions.size();
        let choose = |state: usize| {
            let values = to_host(self.table.values.clone().narrow(1, state * actions, actions));
            if mode == Mode::Evaluate { best(&values) } else { explore(&values, self.epsilon.chance(mode), random) }
        };
        spec.actions.column_of_indices(self.states.indices(observation).into_iter().map(choose))
    }

    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        let graph = observation.graph;
        let worth = &self.states.worth;
        let one_hot = graph.concat(observation.vector.as_slice(), 2);
        let states = one_hot.matmul(graph.floats(worth, &[worth.len()])).cast(Dtype::Int64);
        graph.tensor(self.table.values.clone().reshape([self.states.count as i32, -1])).apply("Gather", &[states])
    }
}
