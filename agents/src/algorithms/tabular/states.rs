//! Numbering observations, so that each has a row of a table.

use crate::base::to_host;
use crate::data::AgentSpec;
use crate::nn::Inputs;

/// States are numbered like digits, with the observation's first element the lowest.
#[derive(Clone)]
pub struct States {
    pub count: usize,
    /// What each one-hot input adds to the state's index.
    pub offsets: Vec<f32>,
}

impl States {
    pub fn new(spec: &AgentSpec) -> Self {
        let mut count = 1;
        let mut offsets = Vec::new();
        for choices in spec.observations.choices().unwrap_or_default() {
            offsets.extend((0..choices).map(|choice| (choice * count) as f32));
            count *= choices;
        }
        Self { count, offsets }
    }

    pub fn indices(&self, observation: &Inputs) -> Vec<usize> {
        let one_hot = observation.vector.clone().map(to_host).unwrap_or_default();
        let index = |row: &[f32]| row.iter().zip(&self.offsets).map(|(on, offset)| on * offset).sum::<f32>() as usize;
        one_hot.chunks(self.offsets.len()).map(index).collect()
    }
}
