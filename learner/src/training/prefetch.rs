//! Fetching batches from replay, off the training thread.

use std::time::Duration;

use covey_actor::HindsightRewards;
use covey_agents::{Algorithm, Random, ReplayNeeds, Stream};
use covey_proto::{Batch, Selector, rollout, v1};
use covey_replay::Sampler;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::error::LearnerError;
use crate::pacing::rollout_buffer::RolloutBuffer;
use crate::run::Run;
use crate::training::blocking::on_thread;

/// One request fetches the batches of several updates, up to about this size.
const GROUP_BYTES: usize = 1 << 20;
const MAX_GROUP_UPDATES: usize = 32;
/// A prioritized group is smaller, since priorities cannot affect batches that are already fetched.
const MAX_PRIORITIZED_GROUP_UPDATES: usize = 4;

/// The batches of consecutive updates, end to end.
pub struct BatchGroup {
    pub batches: Batch,
    pub updates: usize,
    /// The run's statistics when the batches were drawn, which all their rewards are scaled by.
    pub reward_stats: v1::RewardStats,
}

/// Updates whose batches the ratio has allowed to be fetched.
struct Claim {
    updates: usize,
    /// The run's count of steps at that moment.
    accepted_steps: u64,
}

/// Fetches batches as soon as the ratio allows, until the run needs no more.
pub async fn prefetch(
    run: &Run,
    algorithm: &Algorithm,
    mut hindsight: Option<HindsightRewards>,
    groups: mpsc::Sender<BatchGroup>,
) -> Result<(), LearnerError> {
    if let Some(buffer) = &run.rollout_buffer {
        forward_rollouts(run, buffer, groups).await;
        return Ok(());
    }
    let needs = &algorithm.replay_needs();
    let mut sampler = Sampler::new(run.table.clone(), 0);
    if let Some(sequences) = algorithm.sequences() {
        sampler = sampler.of_sequences(sequences);
    }
    let seed = Random::new(run.settings.acting.seed, Stream::Sampler).seed();
    let channels = needs.selector.channels();
    let draws_of_one_batch =
        (0..needs.draws).map(|draw| v1::Draw { channel: (draw % channels) as u32, rows: needs.rows_per_draw as u32 });
    let max_updates = max_group_updates(needs, sampler.row_bytes());
    let try_claim = || {
        run.pacer.change(|ratio| {
            let updates = ratio.fetch(max_updates as u64) as usize;
            (updates > 0).then(|| Claim { updates, accepted_steps: ratio.accepted_steps() })
        })
    };

    while let Ok(permit) = groups.reserve().await {
        let Some(Claim { updates, accepted_steps }) = next_work(run, try_claim).await else { break };
        // A seed from the update count leaves the sampler with no state of its own to checkpoint.
        let fetched_updates = run.pacer.read(|ratio| ratio.fetched_updates());
        sampler.reseed(seed ^ fetched_updates);
        let clock = if run.settings.is_offline() { fetched_updates } else { accepted_steps };
        // The exponent of the importance weights rises to 1 over the run's schedule.
        let beta = needs.beta + (1.0 - needs.beta) * run.settings.schedule_progress(clock);
        let draws: Vec<_> = draws_of_one_batch.clone().cycle().take(updates * needs.draws).collect();

        let Some(mut batches) = sampler.sample(&draws, beta).await? else {
            run.pacer.change(|ratio| ratio.unfetch(updates as u64));
            run.refresh().await;
            continue;
        };
        // The environment that recomputes the rewards may block, so it goes to another thread and comes back.
        if let Some(mut rewards) = hindsight.take() {
            let (rewards, relabeled) =
                on_thread(move || rewards.judge(batches).map(|batches| (rewards, batches))).await??;
            hindsight = Some(rewards);
            batches = relabeled;
        }
        permit.send(BatchGroup { batches, updates, reward_stats: run.reward_stats() });
    }
    Ok(())
}

fn max_group_updates(needs: &ReplayNeeds, row_bytes: usize) -> usize {
    let limit = if needs.selector == Selector::Uniform { MAX_GROUP_UPDATES } else { MAX_PRIORITIZED_GROUP_UPDATES };
    let batch_size = needs.draws * needs.rows_per_draw;
    (GROUP_BYTES / (batch_size * row_bytes)).clamp(1, limit)
}

/// In an on-policy run, sends each round to the trainer as one batch, as soon as it is full.
async fn forward_rollouts(run: &Run, buffer: &Mutex<RolloutBuffer>, groups: mpsc::Sender<BatchGroup>) {
    let try_claim = || {
        let mut buffer = buffer.lock();
        let is_ready = run.pacer.change(|ratio| ratio.fetch(1)) > 0;
        is_ready.then(|| buffer.finish())
    };
    while let Ok(permit) = groups.reserve().await
        && let Some(segments) = next_work(run, try_claim).await
    {
        for segment in &segments {
            // A round does not say who wrote a segment. Its episode and first step tell it from nearly all others.
            run.round_returns.lock().add_segment(0, segment, run.table.spec().gamma);
        }
        let batches = rollout::batch(run.table.spec(), &segments);
        permit.send(BatchGroup { batches, updates: 1, reward_stats: run.reward_stats() });
    }
}

/// Waits until `try_claim` gives something. Returns `None` once the run needs no more.
async fn next_work<T>(run: &Run, try_claim: impl Fn() -> Option<T>) -> Option<T> {
    loop {
        if let Some(work) = try_claim() {
            return Some(work);
        }
        if !run.pacer.read(|ratio| ratio.is_finished()) {
            run.pacer.learner_may_go_on().await;
        } else if run.table.any_reachable() {
            return None;
        } else {
            // With every shard away, updates are still owed. The monitor decides when to give up.
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}
