//! One module for each subcommand, and the steps that several have in common.

pub mod actor;
pub mod algos;
pub mod bench;
pub mod eval;
pub mod learner;
pub mod replay;
pub mod status;
pub mod train;

use std::path::Path;

use covey_learner::{LearnerService, Summary};
use tokio::net::TcpListener;

use crate::failure::Failure;
use crate::{progress, terminal};

fn announce(role: &str, listener: &TcpListener) -> Result<(), Failure> {
    tracing::info!("{role} listening on {}", listener.local_addr().map_err(Failure::other)?);
    Ok(())
}

/// Shows a learner's progress until `running` ends.
async fn with_progress<T>(learner: &LearnerService, folder: &Path, running: impl Future<Output = T>) -> T {
    let status = learner.status();
    tracing::info!("training {} on {:?} for {} steps, in {:?}", status.algo, status.env, status.total_steps, folder);
    tokio::select! {
        outcome = running => outcome,
        never = progress::show(learner) => match never {},
    }
}

fn print_summary(summary: &Summary, folder: &Path) -> Result<(), Failure> {
    let Summary { env_steps, updates, train_seconds, eval_return_mean, eval_return_std, eval_episodes, .. } = summary;
    terminal::print(format!(
        "return {eval_return_mean:.1} +- {eval_return_std:.1} over {eval_episodes} episodes, after {env_steps} steps and \
         {updates} updates in {train_seconds:.1} s\nsaved in {}",
        folder.display()
    ))
}
