//! Filling in the summary of a finished run.

use std::sync::atomic::Ordering;

use covey_actor::Evaluation;

use crate::run::Run;
use crate::run_folder::summary::{FORMAT, Summary};

pub fn summarize(run: &Run, updates: u64, train_seconds: f64, evaluation: Option<&Evaluation>) -> Summary {
    let counts = |shard: covey_proto::v1::ShardStatus| match shard.stats.unwrap_or_default() {
        stats if shard.reachable => [stats.stored, stats.evicted, stats.consumed, shard.lost],
        stats => [0, 0, stats.consumed, shard.lost + stats.accepted.saturating_sub(stats.consumed)],
    };
    let shards: Vec<[u64; 4]> = run.table.status().into_iter().map(counts).collect();
    let [replay_stored, replay_evicted, replay_consumed, replay_lost] =
        [0, 1, 2, 3].map(|kind| shards.iter().map(|counts| counts[kind]).collect());
    let env_steps = shards.as_flattened().iter().sum::<u64>().saturating_sub(run.dataset_steps);
    let learned_steps = run.rules.rounds.map_or(env_steps, |_| run.learned_steps.load(Ordering::Relaxed));
    Summary {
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
