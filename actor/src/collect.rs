//! Collecting experience. The `actor` asks the learner for steps, the `collector` takes them with the current policy,
//! and the `recorder` turns them into segments for replay.

pub mod actions;
pub mod actor;
mod collector;
mod episode_quota;
pub mod random_actions;
pub mod recorder;
pub mod survey;
pub mod warmup;
