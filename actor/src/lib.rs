//! Environments, and the loops that play a policy in them: for experience and for evaluation.

mod acting;
mod environment;
mod evaluation;
mod frames;
mod link;
mod parameters;
mod playing;
mod policy_file;
mod recorder;
mod settings;

pub use acting::{Actor, ActorError, ActorOptions};
pub use environment::{EnvError, Environments, NOISE_ENV, Observation, Outcome, open_environments};
pub use evaluation::{Evaluation, Evaluator};
pub use link::{LearnerLink, ParameterStream};
pub use policy_file::PolicyFile;
pub use settings::ActingSettings;
