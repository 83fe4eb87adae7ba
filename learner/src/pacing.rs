//! Decides when actors may take steps and when the learner may update: by the update-to-data ratio or, in an
//! on-policy run, round by round.

pub mod pacer;
pub mod ratio;
pub mod rollout_buffer;
