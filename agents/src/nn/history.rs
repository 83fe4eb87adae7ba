//! What came before each observation of a batch, as a network with memory needs to know it.
//!
//! A *state* is all that a policy carries from one step to the next: each member's h and c, and then the action that
//! was played. It is all zero at an episode's first observation.

use std::sync::Arc;

use burn::tensor::{Device, Int, Tensor};
use covey_kernels::Sequence;

use crate::base::{indices_to_device, to_device};

/// The sizes of a network's memory.
#[derive(Debug, Clone, Copy)]
pub struct MemoryShape {
    pub members: usize,
    /// H, the number of the LSTM's units.
    pub size: usize,
    /// The width of the previous action.
    pub action_width: usize,
}

impl MemoryShape {
    /// The floats in a state before its action.
    pub fn cells_width(self) -> usize {
        self.members * 2 * self.size
    }

    pub fn state_width(self) -> usize {
        self.cells_width() + self.action_width
    }
}

/// A row either follows the row before it in time, or begins a sequence from a stored state.
#[derive(Clone)]
pub struct History {
    shape: MemoryShape,
    /// The action before each row's observation, [1, B, action width].
    pub previous_actions: Tensor<3>,
    states: Arc<[f32]>,
    rows: Vec<Row>,
    /// If only some rows' features are wanted, their indices. The other rows only lead up to them.
    pub wanted: Option<Tensor<1, Int>>,
}

#[derive(Clone, Copy)]
struct Row {
    /// The index of the stored state that the row begins from, if it begins a sequence.
    state: usize,
    begins: bool,
    is_burn_in: bool,
}

impl History {
    /// Every row has its own stored state, so such a batch may be cut or shuffled anywhere.
    pub fn of_steps(shape: MemoryShape, states: Vec<f32>, begins: impl Fn(usize) -> bool, device: &Device) -> Self {
        let each_state = states.chunks(shape.state_width());
        let rows: Vec<Row> =
            (0..each_state.len()).map(|row| Row { state: row, begins: begins(row), is_burn_in: false }).collect();
        let actions = each_state.flat_map(|state| &state[shape.cells_width()..]).copied().collect();
        let previous_actions = to_device(actions, [1, rows.len(), shape.action_width], device);
        Self { shape, previous_actions, states: states.into(), rows, wanted: None }
    }

    /// Each sequence has a stored state, and each of its rows but the last an action. Such a batch must stay whole.
    pub fn of_sequences(
        shape: MemoryShape,
        states: Vec<f32>,
        sequences: &[Sequence],
        mut actions: &[f32],
        device: &Device,
    ) -> Self {
        let mut rows = Vec::new();
        let mut previous_actions = Vec::new();
        for ((index, sequence), state) in sequences.iter().enumerate().zip(states.chunks(shape.state_width())) {
            let length = sequence.rows.len();
            rows.extend((0..length).map(|time| Row {
                state: index,
                begins: time == 0,
                is_burn_in: time < sequence.burn_in,
            }));
            previous_actions.extend(&state[shape.cells_width()..]);
            previous_actions.extend(actions.split_off(..(length - 1) * shape.action_width).unwrap_or_default());
        }
        let previous_actions = to_device(previous_actions, [1, rows.len(), shape.action_width], device);
        Self { shape, previous_actions, states: states.into(), rows, wanted: None }
    }

    /// The same history, of which only these rows' features are wanted.
    pub fn wanting(&self, rows: &[usize]) -> Self {
        let indices = rows.iter().map(|&row| row as i64).collect();
        Self { wanted: Some(indices_to_device(indices, [rows.len()], &self.previous_actions.device())), ..self.clone() }
    }

    pub fn narrow(&self, start: usize, length: usize) -> Self {
        Self {
            shape: self.shape,
            previous_actions: self.previous_actions.clone().narrow(1, start, length),
            states: self.states.clone(),
            rows: self.rows[start..][..length].to_vec(),
            wanted: None,
        }
    }

    /// The rows at these indices, which `on_device` holds too. A row that is parted from its predecessor begins anew.
    pub fn select(&self, indices: &[usize], on_device: Tensor<1, Int>) -> Self {
        let row = |(place, &index): (usize, &usize)| {
            let is_parted = place == 0 || indices[place - 1] + 1 != index;
            Row { begins: self.rows[index].begins || is_parted, ..self.rows[index] }
        };
        Self {
            shape: self.shape,
            previous_actions: self.previous_actions.clone().select(1, on_device),
            states: self.states.clone(),
            rows: indices.iter().enumerate().map(row).collect(),
            wanted: None,
        }
    }

    /// The sequences that the rows form, and the h and c that each begins from, [M, S, 2H].
    pub fn sequences(&self) -> (Vec<Sequence>, Tensor<3>) {
        let mut sequences = Vec::new();
        let mut start = 0;
        for rows in self.rows.chunk_by(|_, next| !next.begins) {
            let burn_in = rows.iter().take_while(|row| row.is_burn_in).count();
            sequences.push(Sequence { rows: start..start + rows.len(), burn_in });
            start += rows.len();
        }
        let MemoryShape { members, size, .. } = self.shape;
        let mut initial = Vec::with_capacity(sequences.len() * self.shape.cells_width());
        for member in 0..members {
            for sequence in &sequences {
                let state = &self.states[self.rows[sequence.rows.start].state * self.shape.state_width()..];
                initial.extend(&state[member * 2 * size..][..2 * size]);
            }
        }
        let initial = to_device(initial, [members, sequences.len(), 2 * size], &self.previous_actions.device());
        (sequences, initial)
    }
}
