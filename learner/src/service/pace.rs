//! Answering an actor's report, with an allowance of steps if its turn comes in time.

use std::time::Duration;

use covey_proto::Invalid;
use covey_proto::v1::{self, Intent, RunState};

use crate::pacing::ratio::{Allowance, WaitingActor};
use crate::run::Run;
use crate::run::actor_registry::LEASE;

/// How long a call to `Pace` is held. It is well inside the lease, so that waiting never looks like silence.
const LONG_POLL: Duration = Duration::from_secs(2);
/// However many actors there are, a turn has the steps that its actor takes in this time, up to the count below.
const WORTHWHILE_SECONDS: f64 = 0.02;
const MAX_WORTHWHILE_STEPS: u64 = 16;

pub async fn answer(run: &Run, report: &v1::PaceRequest, is_remote: bool) -> Result<v1::PaceResponse, Invalid> {
    let new_steps = record(run, report)?;
    // An actor that is still in the queue has sent nothing that the shards must be asked about.
    let is_asking_again = new_steps == 0 && run.pacer.read(|ratio| ratio.is_waiting(report.actor));
    if !is_asking_again {
        run.refresh().await;
    }
    let allowance = if report.real_time || report.intent() != Intent::Unspecified {
        Some(answer_at_once(run, report, new_steps))
    } else {
        wait_for_allowance(run, report).await
    };

    let (state, reason) = run.state();
    if state != RunState::Running || report.intent() == Intent::Leave {
        run.registry.lock().remove(report.actor);
    }
    let allowance = allowance.filter(|_| state == RunState::Running).unwrap_or_default();
    // It is read before the actor's snapshot is let go, so that the snapshot is at least this new.
    let newest = run.publisher.version();
    let mut oldest_usable = None;
    if allowance.steps > 0 {
        oldest_usable = run.publisher.begin_turn(report.actor);
        if is_remote {
            run.registry.lock().begin_turn(report.actor);
        }
    }
    Ok(v1::PaceResponse {
        state: state.into(),
        reason: reason.to_owned(),
        steps: allowance.steps,
        first_step: allowance.first_step,
        lease_seconds: (LEASE - LONG_POLL).as_secs_f64(),
        version: run.rules.rounds.map(|_| newest).or(oldest_usable),
        episodes: allowance.episodes as u32,
        lockstep: run.settings.is_lockstep().then_some(newest),
    })
}

/// Takes in what the actor reports, and returns the steps that it has taken since its last report.
fn record(run: &Run, report: &v1::PaceRequest) -> Result<u64, Invalid> {
    let made_at = report.version.and_then(|version| run.publisher.made_at(version));
    let policy_lag = made_at.map(|made_at| run.pacer.read(|ratio| ratio.updates()).saturating_sub(made_at));
    let new_steps = run.registry.lock().heartbeat(report, policy_lag)?;
    let progress = run.progress(run.env_steps());
    run.advisor.lock().returns.add(progress, &report.returns);
    let settled_return = run.registry.lock().settled_return();
    if let Some(mean_return) = settled_return.filter(|_| !run.settings.evaluates()) {
        run.end_if_target_is_reached(mean_return, "the training return");
    }
    if run.saves_lockstep_state {
        let turn = report.actor % run.settings.actors().max(1);
        run.registry.lock().states.insert(turn, report.state.to_vec());
    }
    Ok(new_steps)
}

/// Answers an actor that does not queue for steps, because it acts in real time, or is pausing or leaving.
fn answer_at_once(run: &Run, report: &v1::PaceRequest, new_steps: u64) -> Allowance {
    run.pacer.without_allowance(report.actor, |ratio| {
        ratio.waive_for(if report.real_time { new_steps } else { 0 });
        if report.open_episodes > 0 && report.intent() != Intent::Leave {
            ratio.set_open_episodes(report.actor, report.open_episodes.into());
        }
        let episodes = if report.intent() == Intent::Unspecified { ratio.try_grant_episode(report.actor) } else { 0 };
        let first_step = ratio.accepted_steps();
        let steps = if report.real_time { run.rules.total_steps.saturating_sub(first_step) } else { 0 };
        Allowance { first_step, steps, episodes }
    })
}

/// Returns `None` if the long poll or the run ends before the actor's turn comes.
async fn wait_for_allowance(run: &Run, report: &v1::PaceRequest) -> Option<Allowance> {
    run.pacer.change(|ratio| ratio.set_open_episodes(report.actor, report.open_episodes.into()));
    let worthwhile_steps = report.seconds_per_step.map_or(1, |seconds| (WORTHWHILE_SECONDS / seconds) as u64);
    let min_steps = worthwhile_steps.clamp(1, MAX_WORTHWHILE_STEPS);
    let waiting = WaitingActor { actor: report.actor, envs: report.envs, min_steps };
    let long_poll = tokio::time::timeout(LONG_POLL, run.pacer.request_allowance(waiting));
    let answer = run.failed.run_until_cancelled(long_poll).await?.ok()?;
    answer.ok()
}
