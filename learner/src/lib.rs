//! The learner of a run: its settings, the training loop, the update-to-data ratio, publishing
//! and the run folder. It knows no particular algorithm.

mod error;
mod evaluations;
mod feeder;
mod metrics;
mod pacer;
mod publisher;
mod ratio;
mod roster;
mod run;
mod run_folder;
mod service;
mod settings;
#[cfg(test)]
mod tests;
mod trainer;
mod wiring;

pub use error::LearnerError;
pub use run_folder::{Destination, POLICY_FILE, Summary};
pub use service::LearnerService;
pub use settings::{Settings, Sources, parse_value};
pub use wiring::Learner;
