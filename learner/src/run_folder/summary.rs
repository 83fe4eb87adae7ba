//! The result of a finished run.

use covey_actor::Scores;
use serde::{Deserialize, Serialize};

pub const FORMAT: u32 = 1;

/// `summary.json`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Summary {
    pub(crate) format: u32,
    pub algo: String,
    pub env: String,
    pub seed: u64,
    pub env_steps: u64,
    /// Batches learned from.
    pub updates: u64,
    /// Called for by real-time steps, and not made.
    #[serde(default)]
    pub updates_waived: u64,
    #[serde(default)]
    pub dataset_steps: u64,
    /// In an on-policy run, the environment steps that were not learned from.
    #[serde(default)]
    pub steps_dropped: u64,
    /// From the start of the first update to the end of the last, less any time between learners.
    pub train_seconds: f64,
    /// Of the final policy.
    #[serde(flatten)]
    pub scores: Scores,
    /// In updates.
    pub policy_lag_mean: Option<f64>,
    /// Steps, for each shard. Together they make `env_steps` and `dataset_steps`.
    pub replay_stored: Vec<u64>,
    pub replay_evicted: Vec<u64>,
    #[serde(default)]
    pub replay_consumed: Vec<u64>,
    /// All of a shard's, if it was out of reach at the end.
    pub replay_lost: Vec<u64>,
}
