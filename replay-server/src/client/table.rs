//! A table spread over shards, and what was last heard from each.

use std::time::Duration;

use covey_proto::{TableSpec, transport, v1};
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tonic::Status;

use super::{ReplayError, Shard};
use crate::KEY_ROW_BITS;

pub struct Table {
    spec: TableSpec,
    shards: Vec<Shard>,
    views: Mutex<Vec<View>>,
}

struct View {
    stats: v1::TableStats,
    reachable: bool,
    /// Steps that the shard accepted and then lost in a restart.
    lost: u64,
}

impl Table {
    /// Creates the table on every shard, waiting up to `patience` for those that are not up yet.
    pub async fn create(spec: TableSpec, shards: Vec<Shard>, patience: Duration) -> Result<Self, ReplayError> {
        let created = shards.iter().enumerate().map(|(index, shard)| {
            let request = creation(&spec, index);
            async move {
                let peer = format!("replay shard {}", shard.address());
                let stats = transport::retry(&peer, patience, || shard.create_table(request.clone())).await;
                Ok(View { stats: stats.map_err(|status| ReplayError::new(shard, &status))?, reachable: true, lost: 0 })
            }
        });
        let views = Mutex::new(try_join_all(created).await?);
        Ok(Self { spec, shards, views })
    }

    pub fn spec(&self) -> &TableSpec {
        &self.spec
    }

    pub fn shards(&self) -> &[Shard] {
        &self.shards
    }

    /// Steps that all shards have ever accepted. It never falls.
    pub fn accepted(&self) -> u64 {
        self.views.lock().iter().fold(0, |sum, view| sum.saturating_add(view.lost).saturating_add(view.stats.accepted))
    }

    pub fn can_sample(&self) -> bool {
        self.views.lock().iter().any(|view| view.reachable && view.stats.sampleable > 0)
    }

    pub fn any_reachable(&self) -> bool {
        self.views.lock().iter().any(|view| view.reachable)
    }

    pub fn status(&self) -> Vec<v1::ShardStatus> {
        let status = |(shard, view): (&Shard, &View)| v1::ShardStatus {
            address: shard.address().to_owned(),
            reachable: view.reachable,
            stats: Some(view.stats.clone()),
        };
        self.shards.iter().zip(self.views.lock().iter()).map(status).collect()
    }

    /// Each shard's mass in a channel; 0 for one that is out of reach.
    pub(super) fn mass(&self, channel: u32) -> Vec<f64> {
        let mass = |view: &View| {
            view.stats.mass.get(channel as usize).copied().filter(|mass| view.reachable && mass.is_finite())
        };
        self.views.lock().iter().map(|view| mass(view).unwrap_or(0.0).max(0.0)).collect()
    }

    /// Asks the reachable shards for their counts.
    pub async fn refresh(&self) {
        let request = || v1::GetStatsRequest { table: self.spec.name.clone() };
        self.ask_each(true, |index| self.shards[index].get_stats(request())).await;
    }

    /// Tries the shards that are out of reach, creating the table again on any that has lost it.
    pub async fn revive(&self) {
        self.ask_each(false, |index| self.shards[index].create_table(creation(&self.spec, index))).await;
    }

    /// Sends each priority to the shard that its key names. Those for a shard out of reach are dropped.
    pub async fn update_priorities(&self, updates: &[v1::PriorityUpdate]) {
        let part = |index: usize, update: &v1::PriorityUpdate| {
            let pairs = update.keys.iter().zip(&update.priorities);
            let (keys, priorities) = pairs.filter(|&(key, _)| (key >> KEY_ROW_BITS) as usize == index).unzip();
            let largest = update.priorities.iter().copied().fold(update.largest, f32::max);
            v1::PriorityUpdate { channel: update.channel, keys, priorities, largest }
        };
        let request = |index| v1::UpdatePrioritiesRequest {
            table: self.spec.name.clone(),
            updates: updates.iter().map(|update| part(index, update)).collect(),
        };
        self.ask_each(true, |index| self.shards[index].update_priorities(request(index))).await;
    }

    /// Frees the table on every shard that answers.
    pub async fn drop_everywhere(&self) {
        let request = || v1::DropTableRequest { table: self.spec.name.clone() };
        for (shard, outcome) in
            self.shards.iter().zip(join_all(self.shards.iter().map(|shard| shard.drop_table(request()))).await)
        {
            if let Err(status) = outcome {
                tracing::warn!("could not drop the run's table: {}", ReplayError::new(shard, &status));
            }
        }
    }

    async fn ask_each<Call>(&self, reachable: bool, call: impl Fn(usize) -> Call)
    where
        Call: Future<Output = Result<v1::TableStats, Status>>,
    {
        let chosen = (0..self.shards.len()).filter(|&index| self.views.lock()[index].reachable == reachable);
        let calls = chosen.map(|index| {
            let reply = call(index);
            async move {
                match reply.await {
                    Ok(stats) => self.heard(index, stats),
                    Err(status) => self.missed(index, &status),
                }
            }
        });
        join_all(calls).await;
    }

    pub(super) fn heard(&self, index: usize, stats: v1::TableStats) {
        let address = self.shards[index].address();
        let view = &mut self.views.lock()[index];
        if !std::mem::replace(&mut view.reachable, true) {
            tracing::info!("replay shard {address} is back");
        }
        if stats.incarnation != view.stats.incarnation {
            tracing::warn!("replay shard {address} restarted and lost {} steps", view.stats.stored);
            view.lost = view.lost.saturating_add(view.stats.accepted);
            view.stats = stats;
        } else if stats.revision > view.stats.revision {
            view.stats = stats;
        }
    }

    pub(super) fn missed(&self, index: usize, status: &Status) {
        if std::mem::replace(&mut self.views.lock()[index].reachable, false) {
            tracing::warn!("going on without {}", ReplayError::new(&self.shards[index], status));
        }
    }
}

fn creation(spec: &TableSpec, shard: usize) -> v1::CreateTableRequest {
    v1::CreateTableRequest { spec: Some(spec.into()), shard: shard as u32 }
}
