//! From columns of observations to what a method's rule acts on, and the memory that it carries to the next step.

use burn::tensor::Tensor;
use covey_proto::Dtype;

use crate::base::to_host;
use crate::data::rollouts::extra_column;
use crate::data::{AgentSpec, Normalizer};
use crate::nn::{Encoder, History, Inputs};

pub struct Perceived {
    /// The normalized observations or, with memory, the features that it gives them.
    pub inputs: Inputs,
    /// The memory's states before these observations, as a column. It is empty without memory.
    pub states: Vec<u8>,
    /// The LSTM's h and c after these observations, [M, B, 2H].
    cells: Option<Tensor<3>>,
}

impl Perceived {
    /// A column of the memory's states may follow those of the observation. Without one, episodes are just beginning.
    pub fn new(
        spec: &AgentSpec,
        normalizer: Option<&Normalizer>,
        encoder: Option<&Encoder>,
        columns: &[Vec<u8>],
        batch_size: usize,
    ) -> Self {
        let mut inputs = spec.inputs(columns, batch_size);
        if let Some(normalizer) = normalizer {
            inputs = normalizer.apply(inputs);
        }
        let Some((shape, encoder)) = spec.observations.memory.zip(encoder) else {
            return Self { inputs, states: Vec::new(), cells: None };
        };
        let zeros = || vec![0; 4 * batch_size * shape.state_width()];
        let states = columns.get(spec.observations.columns()).cloned().unwrap_or_else(zeros);
        inputs.history = Some(History::of_steps(shape, Dtype::Float32.to_f32(&states), |_| true, &spec.device));
        let recalled = encoder.recall(&inputs).expect("the encoder was made for these observations");
        let inputs = Inputs { vector: Some(recalled.features), allowed: inputs.allowed, ..Inputs::default() };
        Self { inputs, states, cells: Some(recalled.cells) }
    }

    /// The column of the memory's states once these `actions` are played. It is empty without memory.
    pub fn next_states(&self, spec: &AgentSpec, actions: &[u8]) -> Vec<u8> {
        self.cells.clone().map_or_else(Vec::new, |cells| extra_column(states_of(spec, cells, actions)))
    }
}

/// The memory's states that these `cells` [M, B, 2H] and this column of `actions` make up.
pub fn states_of(spec: &AgentSpec, cells: Tensor<3>, actions: &[u8]) -> Vec<f32> {
    let [members, batch_size, width] = cells.dims();
    let cells = to_host(cells);
    let mut states = Vec::new();
    for (row, action) in spec.actions.remembered(actions).chunks(spec.actions.remembered_width()).enumerate() {
        for member in 0..members {
            states.extend(&cells[(member * batch_size + row) * width..][..width]);
        }
        states.extend(action);
    }
    states
}
