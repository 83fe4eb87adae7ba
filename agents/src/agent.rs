//! What the learner and the actors see of an algorithm.

mod acting;
mod builder;
mod deterministic;
mod epsilon;
mod normalizing;
mod probe;
mod state;

use covey_proto::Invalid;

use crate::base::{DeviceMetrics, LazyWeights, Random, Snapshot};
use crate::data::Transitions;
use crate::nn::StateVisitor;
pub use acting::{Acting, ActingRule, acting_noise};
pub(crate) use builder::parts;
pub use builder::{AgentBuilder, Family, Part};
pub use deterministic::{Deterministic, Noise};
pub use epsilon::{Epsilon, best};
pub use normalizing::Normalizing;
pub(crate) use probe::Prediction;
pub use probe::{Predicted, Probe};

/// The learning side.
pub trait Agent: Send {
    /// Learns from one batch. `progress` runs from 0 to 1 over the run, for schedules.
    fn update(&mut self, batch: &Transitions, progress: f32) -> DeviceMetrics;

    /// All that acting needs, as it is now.
    fn weights(&self) -> LazyWeights;

    /// `None` for a method whose values are not estimates of a return.
    fn probe(&self) -> Option<Probe>;

    /// Passes everything that later updates depend on through the archive.
    fn exchange(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid>;
}

/// The acting side.
pub trait Policy: Send {
    fn load(&mut self, snapshot: &Snapshot) -> Result<(), Invalid>;

    /// Takes `rows` rows of each observation field, frames stacked, and gives the action column.
    fn act(&mut self, observation: &[Vec<u8>], rows: usize, mode: Mode) -> Vec<u8>;

    /// [`Self::act`] in exploration, with a column for each extra field of [`crate::registry::Algorithm::recorded`].
    fn act_for_replay(&mut self, observation: &[Vec<u8>], rows: usize, env_steps: u64) -> (Vec<u8>, Vec<Vec<u8>>);

    /// The stream that it explores with, which is all of its state besides the weights.
    fn random(&mut self) -> &mut Random;

    /// [`Mode::Evaluate`] as an ONNX model, from the observation's fields to the action.
    fn to_onnx(&self) -> Vec<u8>;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Gather experience, this many steps into the run.
    Explore { env_steps: u64 },
    /// Play as well as possible.
    Evaluate,
}
