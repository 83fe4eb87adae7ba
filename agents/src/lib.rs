//! Networks, targets, losses and the algorithms composed from them. No I/O happens here.
//!
//! Shapes in the docs use M for members, B for rows, A for actions or action dimensions, and L
//! for atoms. A tensor without autodiff is a constant, which is how gradients are stopped.

mod acting;
mod actions;
mod actor_critic;
mod agent;
mod algorithm;
mod anchor;
mod archive;
mod array;
mod coop;
mod critic;
mod critic_loss;
mod cvar_var;
mod deterministic;
mod devices;
mod epsilon;
mod grac;
mod hanq;
#[allow(unsafe_code)]
mod kernels;
#[cfg(test)]
mod mixes_tests;
mod network;
mod normaliser;
mod on_policy;
mod onnx;
mod optimizer;
mod presets;
mod probe;
mod q_learning;
mod random;
mod relaxation;
mod report;
mod returns;
mod rollouts;
#[cfg(test)]
mod sb3_tests;
mod settings;
mod skeleton;
mod snapshot;
mod sorting;
mod tabular;
mod targets;
#[cfg(test)]
mod testing;
mod trained;
mod transitions;
mod utility;

pub use actions::ActionSpace;
pub use agent::{Agent, Mode, Policy, Unread};
pub use algorithm::{Algorithm, ReplayNeeds};
pub use archive::{AgentState, Archive};
pub use devices::DeviceName;
pub use kernels::peak as speed;
pub use presets::{ActionKind, Preset};
pub use probe::{Predicted, Probe};
pub use random::{Random, Stream};
pub use report::{Reading, Report};
pub use rollouts::Rounds;
pub use settings::{nearest, read_settings};
pub use skeleton::Part;
pub use snapshot::Snapshot;
pub use tabular::{Step as TableStep, Tables};
pub use transitions::Transitions;
