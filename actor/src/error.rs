//! The errors of an actor.

use covey_proto::Invalid;
use covey_replay::ReplayError;

use crate::env::EnvError;

/// Why an actor ended before its run did.
#[derive(Debug, thiserror::Error)]
pub enum ActorError {
    #[error(transparent)]
    Env(#[from] EnvError),
    #[error(transparent)]
    Replay(#[from] ReplayError),
    #[error("learner {address}: {cause}")]
    Learner { address: String, cause: String },
    #[error("this actor does not fit the run: {0}")]
    Mismatch(#[from] Invalid),
    #[error("the run failed: {0}")]
    RunFailed(String),
    #[error("stopped")]
    Stopped,
}
