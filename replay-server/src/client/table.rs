//! A table spread over shards, and what was last heard from each.

use std::time::{Duration, Instant};

use covey_proto::{Segment, Segments, TableSpec, Version, transport, v1};
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tonic::{Code, Status};

use super::{ReplayError, Shard};
use crate::key::shard_of;

/// How long a resumed run waits for one shard while others are there.
const STRAGGLER_LIMIT: Duration = Duration::from_secs(10);

/// The most calls that one `take` makes to one shard, so that a writer that never pauses cannot hold the learner.
const MAX_TAKES: usize = 1024;

/// One replay table, as a learner sees it across its shards.
pub struct Table {
    spec: TableSpec,
    shards: Vec<Shard>,
    views: Mutex<Vec<ShardView>>,
}

/// What was last heard from one shard.
#[derive(Default)]
struct ShardView {
    stats: v1::TableStats,
    reachable: bool,
    /// Steps that the shard accepted and then lost in a restart.
    lost: u64,
    /// Steps that were taken from it before its restarts, and so are not lost.
    consumed_earlier: u64,
    /// The rewards that it had seen before it lost the table.
    rewards_earlier: v1::RewardStats,
    /// The corrections that it had accepted before it lost the table.
    corrections_earlier: u64,
}

/// Which shards a call goes to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shards {
    Reachable,
    Unreachable,
}

/// What a learner must remember of a shard, so that the run's count of steps never falls.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct ShardCount {
    incarnation: u64,
    accepted: u64,
    lost: u64,
    /// The steps that were taken from this incarnation, and those taken from earlier ones.
    #[serde(default)]
    consumed: [u64; 2],
    /// The rewards that this incarnation has seen, and those that earlier ones saw.
    #[serde(default)]
    rewards: [v1::RewardStats; 2],
    /// The corrections that this incarnation has accepted, and those that earlier ones did.
    #[serde(default)]
    corrections: [u64; 2],
}

impl Table {
    /// Creates the table on every shard, waiting up to `patience` for those that are not up yet.
    pub async fn create(spec: TableSpec, shards: Vec<Shard>, patience: Duration) -> Result<Self, ReplayError> {
        let created = shards.iter().enumerate().map(async |(index, shard)| {
            let stats = create_on(shard, create_request(&spec, index), patience)
                .await
                .map_err(|status| creation_error(shard, &status))?;
            Ok(ShardView { stats, reachable: true, ..Default::default() })
        });
        let views = Mutex::new(try_join_all(created).await?);
        Ok(Self { spec, shards, views })
    }

    /// Takes up a table that an earlier process counted. It goes on without any shard that is
    /// slow to come back, but waits up to `patience` for the first.
    pub async fn reopen(
        spec: TableSpec,
        shards: Vec<Shard>,
        counts: &[ShardCount],
        patience: Duration,
    ) -> Result<Self, ReplayError> {
        let view = |count: &ShardCount| {
            let ShardCount { incarnation, accepted, lost, consumed, rewards, corrections } = *count;
            let [corrections, corrections_earlier] = corrections;
            let [rewards, rewards_earlier] = rewards;
            let [consumed, consumed_earlier] = consumed;
            let stats = v1::TableStats {
                incarnation,
                accepted,
                consumed,
                rewards: Some(rewards),
                corrections: Some(corrections),
                ..Default::default()
            };
            ShardView { stats, reachable: true, lost, consumed_earlier, rewards_earlier, corrections_earlier }
        };
        let wait = patience.min(STRAGGLER_LIMIT);
        let table = Self { spec, shards, views: Mutex::new(counts.iter().map(view).collect()) };
        let started = Instant::now();
        loop {
            let asked = table
                .shards
                .iter()
                .enumerate()
                .map(|(index, shard)| create_on(shard, create_request(&table.spec, index), wait));
            let replies = join_all(asked).await;
            let is_hopeless = replies.iter().all(Result::is_err) && started.elapsed() >= patience;
            for (index, reply) in replies.into_iter().enumerate() {
                match reply {
                    Ok(stats) => table.record_reply(index, stats),
                    Err(status) if is_hopeless || !transport::is_transient(&status) => {
                        return Err(creation_error(&table.shards[index], &status));
                    }
                    Err(status) => table.mark_unreachable(index, &status),
                }
            }
            if table.any_reachable() {
                return Ok(table);
            }
        }
    }

    pub fn counts(&self) -> Vec<ShardCount> {
        let count = |view: &ShardView| ShardCount {
            incarnation: view.stats.incarnation,
            accepted: view.stats.accepted,
            lost: view.lost,
            consumed: [view.stats.consumed, view.consumed_earlier],
            rewards: [view.stats.rewards.unwrap_or_default(), view.rewards_earlier],
            corrections: [view.stats.corrections(), view.corrections_earlier],
        };
        self.views.lock().iter().map(count).collect()
    }

    pub fn spec(&self) -> &TableSpec {
        &self.spec
    }

    pub fn shards(&self) -> &[Shard] {
        &self.shards
    }

    /// The number of steps that all shards have ever accepted. It never falls.
    pub fn accepted(&self) -> u64 {
        self.views
            .lock()
            .iter()
            .flat_map(|view| [view.lost, view.consumed_earlier, view.stats.accepted])
            .fold(0, u64::saturating_add)
    }

    /// The statistics of every reward that the shards have ever accepted, merged in the shards' order. It is `None`
    /// if a shard is of a release that keeps none.
    pub fn reward_stats(&self) -> Option<v1::RewardStats> {
        let views = self.views.lock();
        views.iter().try_fold(v1::RewardStats::default(), |all, view| {
            Some(all.merge(view.rewards_earlier).merge(view.stats.rewards?))
        })
    }

    /// The steps that all shards have ever accepted as corrections. It is `None` if a shard's release knows of none.
    #[doc(hidden)]
    pub fn corrections(&self) -> Option<u64> {
        let add = |sum: u64, view: &ShardView| {
            Some(sum.saturating_add(view.corrections_earlier).saturating_add(view.stats.corrections?))
        };
        self.views.lock().iter().try_fold(0, add)
    }

    /// The number of rows that the reachable shards could give.
    #[doc(hidden)]
    pub fn sampleable(&self) -> u64 {
        let views = self.views.lock();
        views.iter().filter(|view| view.reachable).map(|view| view.stats.sampleable).fold(0, u64::saturating_add)
    }

    pub fn can_sample(&self) -> bool {
        self.sampleable() > 0
    }

    pub fn any_reachable(&self) -> bool {
        self.views.lock().iter().any(|view| view.reachable)
    }

    pub fn status(&self) -> Vec<v1::ShardStatus> {
        let status = |(shard, view): (&Shard, &ShardView)| v1::ShardStatus {
            address: shard.address(),
            lost: view.lost,
            reachable: view.reachable,
            stats: Some(v1::TableStats {
                accepted: view.stats.accepted.saturating_add(view.consumed_earlier),
                consumed: view.stats.consumed.saturating_add(view.consumed_earlier),
                ..view.stats.clone()
            }),
        };
        self.shards.iter().zip(self.views.lock().iter()).map(status).collect()
    }

    /// Each shard's mass in a channel; 0 for one that is out of reach.
    pub(super) fn mass(&self, channel: u32) -> Vec<f64> {
        let mass = |view: &ShardView| {
            view.stats.mass.get(channel as usize).copied().filter(|mass| view.reachable && mass.is_finite())
        };
        self.views.lock().iter().map(|view| mass(view).unwrap_or(0.0).max(0.0)).collect()
    }

    /// Asks the reachable shards for their counts.
    pub async fn refresh(&self) {
        let request = || v1::GetStatsRequest { table: self.spec.name.clone() };
        self.call_each(Shards::Reachable, |index| self.shards[index].get_stats(request())).await;
    }

    /// [`Self::refresh`] for a rollout table, which also takes what the shards hold. Each segment comes with its writer.
    pub async fn take(&self, oldest: Version) -> Vec<(u64, Segment)> {
        let taken = Mutex::new(Vec::new());
        let drain = async |index: usize| {
            let mut stats = v1::TableStats::default();
            for _ in 0..MAX_TAKES {
                let request = v1::TakeRequest { table: self.spec.name.clone(), oldest: Some(oldest) };
                let reply = self.shards[index].take(request).await?;
                if let Some(message) = &reply.segments {
                    let segments = Segments::check(&self.spec.schema, message)?.unpack();
                    taken.lock().extend(reply.writers.iter().copied().zip(segments));
                }
                stats = reply.stats.ok_or_else(|| Status::internal("its reply has no stats"))?;
                if stats.stored == 0 {
                    break;
                }
            }
            Ok(stats)
        };
        self.call_each(Shards::Reachable, drain).await;
        taken.into_inner()
    }

    /// Tries the shards that are out of reach, creating the table again on any that has lost it.
    pub async fn revive(&self) {
        let revive = async |index: usize| {
            let answer = self.shards[index].create_table(create_request(&self.spec, index)).await;
            // A refusal may come from a stranger that has taken over the shard's old address.
            if answer.as_ref().is_err_and(|status| !transport::is_transient(status)) {
                self.shards[index].reconnect();
            }
            answer
        };
        self.call_each(Shards::Unreachable, revive).await;
    }

    /// Sends each priority to the shard that its key names. Those for a shard out of reach are dropped.
    pub async fn update_priorities(&self, updates: &[v1::PriorityUpdate]) {
        let part = |index: usize, update: &v1::PriorityUpdate| {
            let pairs = update.keys.iter().zip(&update.priorities);
            let (keys, priorities) = pairs.filter(|&(&key, _)| shard_of(key) == index).unzip();
            let largest = update.priorities.iter().copied().fold(update.largest, f32::max);
            v1::PriorityUpdate { channel: update.channel, keys, priorities, largest, span: update.span }
        };
        let request = |index| v1::UpdatePrioritiesRequest {
            table: self.spec.name.clone(),
            updates: updates.iter().map(|update| part(index, update)).collect(),
        };
        self.call_each(Shards::Reachable, |index| self.shards[index].update_priorities(request(index))).await;
    }

    /// Has the reachable shards put all that they hold on their disks, if they have any.
    pub async fn save(&self) -> Result<(), ReplayError> {
        let reachable = self.shards.iter().enumerate().filter(|(index, _)| self.views.lock()[*index].reachable);
        let saved = reachable.map(async |(index, shard)| {
            let request = v1::SaveTableRequest { table: self.spec.name.clone() };
            match transport::within(STRAGGLER_LIMIT, shard.save_table(request)).await {
                Ok(stats) => self.record_reply(index, stats),
                Err(status) if status.code() == Code::ResourceExhausted => {
                    return Err(ReplayError::new(shard, &status));
                }
                Err(status) => self.mark_unreachable(index, &status),
            }
            Ok(())
        });
        try_join_all(saved).await?;
        Ok(())
    }

    /// Only a run's main table logs what becomes of the shards, which its companions share.
    fn is_main(&self) -> bool {
        !self.spec.is_companion()
    }

    /// Calls shards at once, each by its index, and records what each answers.
    async fn call_each<Call>(&self, shards: Shards, call: impl Fn(usize) -> Call)
    where
        Call: Future<Output = Result<v1::TableStats, Status>>,
    {
        let reachable = shards == Shards::Reachable;
        let chosen = (0..self.shards.len()).filter(|&index| self.views.lock()[index].reachable == reachable);
        let calls = chosen.map(|index| {
            let reply = call(index);
            async move {
                match reply.await {
                    Ok(stats) => self.record_reply(index, stats),
                    Err(status) => self.mark_unreachable(index, &status),
                }
            }
        });
        join_all(calls).await;
    }

    /// Takes in a shard's counts, unless newer ones have overtaken them, and counts the steps that it has lost.
    pub(super) fn record_reply(&self, index: usize, stats: v1::TableStats) {
        let address = self.shards[index].address();
        let view = &mut self.views.lock()[index];
        if !view.reachable {
            view.reachable = true;
            if self.is_main() {
                tracing::info!("replay shard {address} is back");
            }
        }
        let lost = if stats.incarnation == view.stats.incarnation {
            if stats.revision <= view.stats.revision {
                return;
            }
            // A power cut can take the end of a shard's log.
            view.stats.accepted.saturating_sub(stats.accepted)
        } else {
            view.consumed_earlier = view.consumed_earlier.saturating_add(view.stats.consumed);
            view.rewards_earlier = view.rewards_earlier.merge(view.stats.rewards.unwrap_or_default());
            view.corrections_earlier = view.corrections_earlier.saturating_add(view.stats.corrections());
            view.stats.accepted.saturating_sub(view.stats.consumed)
        };
        if lost > 0 && self.is_main() {
            tracing::warn!("replay shard {address} is back without {lost} of the steps that it had accepted");
        }
        view.lost = view.lost.saturating_add(lost);
        view.stats = stats;
    }

    pub(super) fn mark_unreachable(&self, index: usize, status: &Status) {
        let was_reachable = std::mem::replace(&mut self.views.lock()[index].reachable, false);
        if was_reachable && self.is_main() {
            tracing::warn!("going on without {}", ReplayError::new(&self.shards[index], status));
        }
    }
}

/// Frees a table on every shard that answers.
pub async fn drop_table(name: &str, shards: &[Shard]) {
    let request = || v1::DropTableRequest { table: name.to_owned() };
    let outcomes = join_all(shards.iter().map(|shard| shard.drop_table(request()))).await;
    for (shard, outcome) in shards.iter().zip(outcomes) {
        if let Err(status) = outcome {
            tracing::warn!("could not drop the table of run {name}: {}", ReplayError::new(shard, &status));
        }
    }
}

fn create_request(spec: &TableSpec, shard: usize) -> v1::CreateTableRequest {
    v1::CreateTableRequest { spec: Some(spec.into()), shard: shard as u32 }
}

async fn create_on(
    shard: &Shard,
    request: v1::CreateTableRequest,
    patience: Duration,
) -> Result<v1::TableStats, Status> {
    let peer = format!("replay shard {}", shard.address());
    transport::retry(&peer, patience, || shard.create_table(request.clone())).await
}

/// A table that is too large is a matter of settings, unlike a disk that fills up later.
fn creation_error(shard: &Shard, status: &Status) -> ReplayError {
    let error = ReplayError::new(shard, status);
    ReplayError { is_bad_setting: error.is_bad_setting || status.code() == Code::ResourceExhausted, ..error }
}
