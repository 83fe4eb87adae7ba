//! The tables that `replay.dataset_share` draws from. They lie beside the run's own table, on the same shards.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use covey_proto::TableSpec;
use covey_proto::v1::RewardStats;
use covey_replay::{Shard, Table, drop_table};

/// A run with no such share has neither table.
#[derive(Default)]
pub struct Demonstrations {
    /// It is just large enough for the dataset, and nothing else is written to it.
    pub dataset: Option<Arc<Table>>,
    pub dataset_steps: u64,
    /// Shards fill it, with copies of the corrections that are written to the run's table.
    pub corrections: Option<Arc<Table>>,
    /// The run's count of corrections when that table was last asked for its own.
    pub corrections_seen: AtomicU64,
}

impl Demonstrations {
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.dataset.iter().chain(&self.corrections)
    }

    /// Lets new corrections be drawn at once, if the run's `own` table has counted any.
    pub async fn follow(&self, own: &Table) {
        let count = own.corrections().unwrap_or(0);
        if let Some(table) = &self.corrections
            && self.corrections_seen.swap(count, Ordering::Relaxed) != count
        {
            table.refresh().await;
        }
    }

    /// The statistics of the rewards in the run's `own` table and in the dataset. Corrections are among the former.
    pub fn reward_stats_with(&self, own: &Table) -> RewardStats {
        let stats = own.reward_stats().unwrap_or_default();
        match self.dataset.as_ref().and_then(|table| table.reward_stats()) {
            Some(of_dataset) => stats.merge(of_dataset),
            None => stats,
        }
    }

    /// The dataset's steps that belong on this shard.
    pub fn steps_on(&self, shard: usize) -> u64 {
        let part = |table: &Arc<Table>| TableSpec { capacity: self.dataset_steps, ..table.spec().clone() };
        self.dataset.as_ref().map_or(0, |table| part(table).shard_capacity(shard))
    }
}

/// Frees all tables of the run with this id, on every shard that answers.
pub async fn drop_tables(run: &str, shards: &[Shard]) {
    let dataset = TableSpec::dataset_of(run);
    let corrections = TableSpec::corrections_of(run);
    tokio::join!(drop_table(run, shards), drop_table(&dataset, shards), drop_table(&corrections, shards));
}
