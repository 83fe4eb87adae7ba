//! Networks, targets, losses and the algorithms composed from them. No I/O happens here.
//!
//! Shapes in the docs use M for members, B for rows, A for actions or action dimensions, and L
//! for atoms. A tensor without autodiff is a constant, which is how gradients are stopped.

mod acting;
mod actions;
mod actor_critic;
mod agent;
mod algorithm;
mod archive;
mod devices;
#[allow(unsafe_code)]
mod kernels;
mod network;
mod onnx;
mod presets;
mod q_learning;
mod random;
mod report;
mod settings;
mod snapshot;
mod sorting;
#[cfg(test)]
mod testing;
mod trained;
mod transitions;

pub use actions::ActionSpace;
pub use agent::{Agent, Mode, Policy, Unread};
pub use algorithm::{Algorithm, ReplayNeeds};
pub use archive::{AgentState, Archive};
pub use devices::DeviceName;
pub use kernels::peak as speed;
pub use presets::{ActionKind, Preset};
pub use random::{Random, Stream};
pub use report::{Reading, Report};
pub use settings::{nearest, read_settings};
pub use snapshot::Snapshot;
pub use transitions::Transitions;
