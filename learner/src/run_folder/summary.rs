//! The result of a finished run.

use covey_actor::Scores;
use serde::{Deserialize, Serialize};

pub const FORMAT: u32 = 1;

/// The contents of `summary.json`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Summary {
    pub(crate) format: u32,
    pub algo: String,
    pub env: String,
    pub seed: u64,
    pub env_steps: u64,
    /// The number of batches that were learned from.
    pub updates: u64,
    /// The updates that real-time steps called for, and that were not made.
    #[serde(default)]
    pub updates_waived: u64,
    #[serde(default)]
    pub dataset_steps: u64,
    /// The environment steps that clients marked as a person's corrections.
    #[serde(default)]
    pub corrections: u64,
    /// In an on-policy run, the environment steps that were not learned from.
    #[serde(default)]
    pub steps_dropped: u64,
    /// The time from the start of the first update to the end of the last, less any time between learners.
    pub train_seconds: f64,
    /// The scores of the final policy.
    #[serde(flatten)]
    pub scores: Scores,
    /// The mean age of the actors' parameters, in updates.
    pub policy_lag_mean: Option<f64>,
    /// This and the next three count steps, for each shard. Together they make `env_steps` and `dataset_steps`.
    pub replay_stored: Vec<u64>,
    pub replay_evicted: Vec<u64>,
    #[serde(default)]
    pub replay_consumed: Vec<u64>,
    /// A shard that was out of reach at the end counts as having lost all that was not consumed.
    pub replay_lost: Vec<u64>,
    /// Each sign at the run's end that it was not learning, with the setting to change.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub advice: Vec<String>,
    /// The setting that ended the run before it had all its steps, if one did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stopped_by: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub best: Option<BestPolicy>,
}

/// The policy that did best in the run's evaluations.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BestPolicy {
    pub env_steps: u64,
    pub updates: u64,
    /// Its scores on other episodes than those by which it was picked.
    #[serde(flatten)]
    pub scores: Scores,
}
