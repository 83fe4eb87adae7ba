//! The algorithms by name, and the way from a run's settings to an agent and its policy.

mod algorithm;
mod presets;

pub use algorithm::{Algorithm, ReplayNeeds};
pub use presets::Preset;
