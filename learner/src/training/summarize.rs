//! Filling in the summary of a finished run.

use std::sync::atomic::Ordering;

use covey_actor::Evaluation;
use covey_proto::v1::ShardStatus;

use crate::run::Run;
use crate::run_folder::summary::{BestPolicy, FORMAT, Summary};

/// What has become of the steps that one shard accepted.
struct ShardSteps {
    stored: u64,
    evicted: u64,
    consumed: u64,
    lost: u64,
}

impl ShardSteps {
    fn of(shard: ShardStatus) -> Self {
        let stats = shard.stats.unwrap_or_default();
        if shard.reachable {
            Self { stored: stats.stored, evicted: stats.evicted, consumed: stats.consumed, lost: shard.lost }
        } else {
            let lost = shard.lost + stats.accepted.saturating_sub(stats.consumed);
            Self { stored: 0, evicted: 0, consumed: stats.consumed, lost }
        }
    }

    fn total(&self) -> u64 {
        self.stored + self.evicted + self.consumed + self.lost
    }
}

pub fn summarize(
    run: &Run,
    updates: u64,
    train_seconds: f64,
    evaluation: Option<&Evaluation>,
    best: Option<BestPolicy>,
) -> Summary {
    let shards: Vec<_> = run.table.status().into_iter().map(ShardSteps::of).collect();
    let env_steps = shards.iter().map(ShardSteps::total).sum::<u64>().saturating_sub(run.dataset_steps);
    let learned_steps = if run.rules.rounds.is_some() { run.learned_steps.load(Ordering::Relaxed) } else { env_steps };
    Summary {
        format: FORMAT,
        algo: run.settings.algo().to_owned(),
        env: run.settings.acting.env_label().to_owned(),
        seed: run.settings.acting.seed,
        env_steps,
        steps_dropped: env_steps.saturating_sub(learned_steps),
        updates,
        updates_waived: run.pacer.read(|ratio| ratio.waived_updates()),
        dataset_steps: run.dataset_steps + run.demonstrations.dataset_steps,
        corrections: run.table.corrections().unwrap_or(0),
        train_seconds,
        scores: evaluation.map(Evaluation::scores).unwrap_or_default(),
        policy_lag_mean: run.registry.lock().overall_mean_lag.get(),
        replay_stored: shards
            .iter()
            .enumerate()
            .map(|(index, shard)| shard.stored + run.demonstrations.steps_on(index))
            .collect(),
        replay_evicted: shards.iter().map(|shard| shard.evicted).collect(),
        replay_consumed: shards.iter().map(|shard| shard.consumed).collect(),
        replay_lost: shards.iter().map(|shard| shard.lost).collect(),
        advice: run.advisor.lock().advice(),
        stopped_by: run.stopped_by().map(str::to_owned),
        best,
    }
}
