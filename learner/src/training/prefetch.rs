//! Fetching batches from replay, off the training thread.

use covey_actor::GoalJudge;
use covey_agents::{Random, ReplayNeeds, Stream};
use covey_proto::{Batch, Selector, rollout, v1};
use covey_replay::Sampler;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::error::LearnerError;
use crate::pacing::rollout_buffer::Gathering;
use crate::run::Run;
use crate::training::blocking::on_thread;

/// One request fetches the batches of several updates, up to about this size.
const GROUP_BYTES: usize = 1 << 20;
const MAX_GROUP_UPDATES: usize = 32;
/// Fewer, since priorities cannot affect batches that are already fetched.
const MAX_PRIORITIZED_GROUP_UPDATES: usize = 4;

/// The batches of consecutive updates, end to end.
pub struct Group {
    pub batches: Batch,
    pub updates: usize,
}

/// Fetches batches as soon as the ratio allows, until the run needs no more.
pub async fn prefetch(
    run: &Run,
    needs: &ReplayNeeds,
    mut judge: Option<GoalJudge>,
    groups: mpsc::Sender<Group>,
) -> Result<(), LearnerError> {
    if let Some(gathering) = &run.gathering {
        pass_on_rounds(run, gathering, groups).await;
        return Ok(());
    }
    let mut sampler = Sampler::new(run.table.clone(), 0);
    let seed = Random::new(run.settings.acting.seed, Stream::Sampler).seed();
    let rows = needs.draws * needs.rows_per_draw;
    let channels = needs.selector.channels();
    let draws =
        (0..needs.draws).map(|draw| v1::Draw { channel: (draw % channels) as u32, rows: needs.rows_per_draw as u32 });
    let most = if needs.selector == Selector::Uniform { MAX_GROUP_UPDATES } else { MAX_PRIORITIZED_GROUP_UPDATES };
    let most = (GROUP_BYTES / (rows * run.table.spec().row_bytes())).clamp(1, most);

    while let Ok(place) = groups.reserve().await {
        let claim = || {
            run.pacer.change(|ratio| {
                Some((ratio.fetch(most as u64) as usize, ratio.accepted_steps())).filter(|&(count, _)| count > 0)
            })
        };
        let Some((count, accepted_steps)) = next_work(run, claim).await else { break };
        // A seed from the update count leaves the sampler with no state of its own to checkpoint.
        let fetched = run.pacer.read(|ratio| ratio.fetched_updates());
        sampler.reseed(seed ^ fetched);
        let progress = run.settings.progress(if run.settings.is_offline() { fetched } else { accepted_steps });
        let draws: Vec<_> = draws.clone().cycle().take(count * needs.draws).collect();
        match sampler.sample(&draws, needs.beta + (1.0 - needs.beta) * progress).await? {
            Some(mut batches) => {
                if let Some(mut own) = judge.take() {
                    (batches, judge) =
                        on_thread(move || own.judge(batches).map(|judged| (judged, Some(own)))).await??;
                }
                place.send(Group { batches, updates: count });
            }
            None => {
                run.pacer.change(|ratio| ratio.unfetch(count as u64));
                run.refresh().await;
            }
        }
    }
    Ok(())
}

async fn pass_on_rounds(run: &Run, gathering: &Mutex<Gathering>, groups: mpsc::Sender<Group>) {
    let claim = || {
        let mut round = gathering.lock();
        (run.pacer.change(|ratio| ratio.fetch(1)) > 0).then(|| round.finish())
    };
    while let Ok(place) = groups.reserve().await
        && let Some(segments) = next_work(run, claim).await
    {
        place.send(Group { batches: rollout::batch(run.table.spec(), &segments), updates: 1 });
    }
}

/// Waits until there is something to `claim`. `None` once the run needs no more.
async fn next_work<T>(run: &Run, claim: impl Fn() -> Option<T>) -> Option<T> {
    loop {
        match (claim(), run.pacer.read(|ratio| ratio.is_finished())) {
            (Some(work), _) => return Some(work),
            (None, false) => run.pacer.learner_may_go_on().await,
            (None, true) if run.table.any_reachable() => return None,
            // With every shard away, updates are still owed. The monitor decides when to give up.
            (None, true) => tokio::time::sleep(std::time::Duration::from_millis(100)).await,
        }
    }
}
