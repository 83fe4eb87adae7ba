//! What the learner and the actors see of an algorithm.

use burn::tensor::Tensor;
use covey_proto::{Batch, Invalid};

use crate::network::to_host;
use crate::{Archive, Random, Snapshot};

/// The learning side.
pub trait Agent: Send {
    /// Learns from one batch. `progress` runs from 0 to 1 over the run, for schedules.
    fn update(&mut self, batch: &Batch, progress: f32) -> Report;

    /// All that acting needs.
    fn snapshot(&self) -> Snapshot;

    /// Passes everything that later updates depend on through the archive.
    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid>;
}

/// The acting side.
pub trait Policy: Send {
    fn load(&mut self, snapshot: &Snapshot) -> Result<(), Invalid>;

    /// Takes `rows` rows of each observation field, frames stacked, and gives the action column.
    fn act(&mut self, observation: &[Vec<u8>], rows: usize, mode: Mode) -> Vec<u8>;

    /// The stream that it explores with, which is all of its state besides the weights.
    fn random(&mut self) -> &mut Random;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Gather experience, this many steps into the run.
    Explore { env_steps: u64 },
    /// Play as well as possible.
    Evaluate,
}

/// What an update found. It stays on the device until it is read.
#[derive(Default)]
pub struct Report {
    metrics: Vec<(&'static str, Tensor<1>)>,
    priorities: Option<Tensor<1>>,
}

impl Report {
    pub(crate) fn record(&mut self, name: &'static str, value: Tensor<1>) {
        self.metrics.push((name, value));
    }

    pub(crate) fn set_priorities(&mut self, priorities: Tensor<1>) {
        self.priorities = Some(priorities);
    }

    /// Losses and other scalars, in the order in which they were computed.
    pub fn metrics(&self) -> impl Iterator<Item = (&'static str, f32)> {
        self.metrics.iter().map(|(name, value)| (*name, value.clone().into_scalar()))
    }

    /// A new priority for each row of the batch, if it came with importance weights.
    pub fn priorities(&self) -> Option<Vec<f32>> {
        self.priorities.clone().map(to_host)
    }
}
