//! The result of a finished run.

use std::sync::atomic::Ordering;

use covey_actor::{Evaluation, Scores};
use serde::{Deserialize, Serialize};

use crate::run::Run;

const FORMAT: u32 = 1;

/// `summary.json`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Summary {
    format: u32,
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

impl Summary {
    pub(crate) fn new(run: &Run, updates: u64, train_seconds: f64, evaluation: Option<&Evaluation>) -> Self {
        let counts = |shard: covey_proto::v1::ShardStatus| match shard.stats.unwrap_or_default() {
            stats if shard.reachable => [stats.stored, stats.evicted, stats.consumed, shard.lost],
            stats => [0, 0, stats.consumed, shard.lost + stats.accepted.saturating_sub(stats.consumed)],
        };
        let shards: Vec<[u64; 4]> = run.table.status().into_iter().map(counts).collect();
        let [replay_stored, replay_evicted, replay_consumed, replay_lost] =
            [0, 1, 2, 3].map(|kind| shards.iter().map(|counts| counts[kind]).collect());
        let env_steps = shards.as_flattened().iter().sum::<u64>().saturating_sub(run.dataset_steps);
        let learned_steps = run.rules.rounds.map_or(env_steps, |_| run.learned_steps.load(Ordering::Relaxed));
        Self {
            format: FORMAT,
            algo: run.settings.algo().to_owned(),
            env: run.settings.acting.env.clone(),
            seed: run.settings.acting.seed,
            env_steps,
            steps_dropped: env_steps.saturating_sub(learned_steps),
            updates,
            updates_waived: run.pacer.read(|ratio| ratio.waived_updates()),
            dataset_steps: run.dataset_steps,
            train_seconds,
            scores: evaluation.map(Evaluation::scores).unwrap_or_default(),
            policy_lag_mean: run.roster.lock().all_lags.get(),
            replay_stored,
            replay_evicted,
            replay_consumed,
            replay_lost,
        }
    }
}
