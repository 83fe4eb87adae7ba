//! The learner of a run: its settings, the training loop, the update-to-data ratio, publishing
//! and the run folder. It knows no particular algorithm.

mod bookkeeper;
mod checkpoint;
mod error;
mod evaluations;
mod feeder;
mod gathering;
mod metrics;
mod opening;
mod pacer;
mod preloading;
mod publisher;
mod ratio;
mod roster;
mod run;
mod run_folder;
mod saving;
mod service;
mod settings;
mod starting;
mod status;
mod stored_replay;
mod summary;
mod tensorboard;
#[cfg(test)]
mod tests;
mod trainer;
mod wiring;
mod workload;

pub use checkpoint::newest_agent;
pub use error::LearnerError;
pub use opening::{Existing, Opening};
pub use run_folder::{CONFIG_FILE, METRICS_FILE, POLICY_FILE, SUMMARY_FILE};
pub use service::LearnerService;
pub use settings::{Settings, Sources, parse_value, reference};
pub use starting::Replay;
pub use stored_replay::read_replay;
pub use summary::Summary;
pub use wiring::Learner;
