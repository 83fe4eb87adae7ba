//! Writing a checkpoint and the policy file that goes with it.

use std::sync::atomic::Ordering;

use covey_agents::{Agent, AgentState};

use crate::error::LearnerError;
use crate::run::Run;
use crate::run_folder::checkpoint::{self, Checkpoint, Progress};
use crate::run_folder::{CHECKPOINTS_FOLDER, POLICY_FILE};

/// Replay must have been saved first. Weights that are not finite leave the folder as it was.
pub fn save(run: &Run, agent: &mut dyn Agent, updates: u64, train_seconds: f64) -> Result<(), LearnerError> {
    let settings = run.settings.table();
    let folder = run.folder.path();
    let progress = Progress {
        settings: settings.to_string(),
        updates,
        waived_updates: run.pacer.read(|ratio| ratio.waived_updates()),
        dataset_steps: run.dataset_steps,
        kept_dataset_steps: run.demonstrations.dataset_steps,
        learned_steps: run.learned_steps.load(Ordering::Relaxed),
        round_returns: run.round_returns.lock().clone(),
        train_seconds,
        seconds: run.folder.seconds(),
        shards: run.table.counts(),
        lockstep_state: run.lockstep_state(updates),
    };
    let policy = run.policy_file(agent.weights()()).encode().map_err(LearnerError::diverged(updates))?;
    let encoded =
        Checkpoint { progress, agent: AgentState::of(agent)? }.encode().map_err(LearnerError::diverged(updates))?;

    let start = run.publisher.version().start;
    checkpoint::store(&folder.join(CHECKPOINTS_FOLDER), start, updates, &encoded, run.settings.run.checkpoint.keep)?;
    Ok(covey_disk::replace(&folder.join(POLICY_FILE), &[&policy])?)
}
