//! What the policy sees of each environment: its latest frames, stacked as replay stacks them, and any memory.

use serde::{Deserialize, Serialize};

use crate::env::Observation;

#[derive(Clone, Serialize, Deserialize)]
pub struct FrameStack {
    depth: usize,
    /// The size of the policy's memory state, which is 0 if it has none.
    #[serde(default)]
    state_bytes: usize,
    /// For each environment and field, the latest `depth` rows, oldest first. Any memory state follows the fields.
    stacks: Vec<Observation>,
}

impl FrameStack {
    pub fn new(envs: usize, depth: usize, state_bytes: usize) -> Self {
        Self { depth, state_bytes, stacks: vec![Vec::new(); envs] }
    }

    /// An episode's first frame fills the stack, and its memory starts at zero.
    pub fn reset(&mut self, env: usize, first: &Observation) {
        let state = (self.state_bytes > 0).then(|| vec![0; self.state_bytes]);
        self.stacks[env] = first.iter().map(|row| row.repeat(self.depth)).chain(state).collect();
    }

    /// Moves on by a step, after which the policy's memory has this `state`.
    pub fn push(&mut self, env: usize, newest: &Observation, state: &[u8]) {
        if let Some(remembered) = self.stacks[env].get_mut(newest.len()) {
            state.clone_into(remembered);
        }
        for (stack, row) in self.stacks[env].iter_mut().zip(newest) {
            stack.drain(..row.len());
            stack.extend_from_slice(row);
        }
    }

    pub fn has_memory(&self) -> bool {
        self.state_bytes > 0
    }

    pub fn of(&self, env: usize) -> &Observation {
        &self.stacks[env]
    }

    /// For each field and for any memory, a column with a row for each of these environments.
    pub fn columns(&self, envs: &[usize]) -> Vec<Vec<u8>> {
        let fields = envs.first().map_or(0, |&env| self.stacks[env].len());
        (0..fields)
            .map(|field| envs.iter().map(|&env| &self.stacks[env][field][..]).collect::<Vec<_>>().concat())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stack_starts_full_of_the_first_frame_and_ends_with_the_newest() {
        let mut frames = FrameStack::new(2, 3, 1);
        frames.reset(0, &vec![vec![1], vec![10, 11]]);
        frames.reset(1, &vec![vec![5], vec![50, 51]]);
        frames.push(0, &vec![vec![2], vec![20, 21]], &[7]);
        assert_eq!(frames.columns(&[1, 0])[0], [5, 5, 5, 1, 1, 2]);
        assert_eq!(frames.columns(&[0])[1], [10, 11, 10, 11, 20, 21]);
        assert_eq!(frames.columns(&[1, 0])[2], [0, 7]);
    }
}
