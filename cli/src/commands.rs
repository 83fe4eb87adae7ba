//! One module for each subcommand, and the steps that several have in common.

pub mod act;
pub mod actor;
pub mod algos;
pub mod bench;
pub mod check;
pub mod compare;
pub mod completions;
pub mod dashboard;
pub mod eval;
pub mod export;
pub mod fetch;
pub mod learner;
pub mod replay;
pub mod reproduce;
pub mod serve;
pub mod settings;
pub mod status;
pub mod sweep;
pub mod train;

use std::path::Path;
use std::time::Duration;

use covey_actor::format_return;
use covey_learner::{LearnerService, Summary};
use tokio::net::TcpListener;

use crate::failure::Failure;
use crate::progress::{self, Reader};
use crate::terminal;

/// This pause lets the last answers to actors and clients leave the socket before the process ends.
const LINGER: Duration = Duration::from_millis(200);
const LEARNER_ADDRESS: &str = "127.0.0.1:7070";

/// Logs where a server listens. `covey bench` reads the address of its servers from this line.
fn announce(role: &str, listener: &TcpListener) -> Result<(), Failure> {
    tracing::info!("{role} listening on {}", listener.local_addr().map_err(Failure::other)?);
    Ok(())
}

/// Shows a learner's progress until `running` ends.
async fn with_progress<T>(
    learner: &LearnerService,
    folder: &Path,
    reader: Reader,
    running: impl Future<Output = T>,
) -> T {
    let status = learner.status();
    let on = if status.env.is_empty() { String::new() } else { format!(" on {:?}", status.env) };
    let length = match status.total_steps {
        0 => format!("{} offline updates", status.total_updates),
        steps => format!("{steps} steps"),
    };
    tracing::info!("training {}{on} for {length}, in {folder:?}", status.algo);
    tokio::select! {
        outcome = running => outcome,
        never = progress::show(learner, reader) => match never {},
    }
}

fn print_summary(summary: &Summary, folder: &Path) -> Result<(), Failure> {
    terminal::print(describe_summary(summary, folder))
}

fn describe_summary(summary: &Summary, folder: &Path) -> String {
    let mut lines = vec![describe_outcome(summary)];
    lines.extend(summary.stopped_by.iter().map(|key| format!("it ended early, by {key}; change that to go on")));
    if let Some(best) = summary.best.as_ref().filter(|best| best.updates != summary.updates)
        && let Some(mean) = best.scores.eval_return_mean
    {
        let when = if summary.env_steps > 0 {
            format!("{} steps", best.env_steps)
        } else {
            format!("{} updates", best.updates)
        };
        lines.push(format!(
            "the best policy, from {when}, returns {} on fresh episodes; --best uses it",
            format_return(mean)
        ));
    }
    lines.push(format!("saved in {}", folder.display()));
    lines.join("\n")
}

fn describe_outcome(summary: &Summary) -> String {
    let Summary { env_steps, updates, updates_waived, train_seconds, scores, .. } = summary;
    let result = match scores.eval_return_mean.zip(scores.eval_return_std) {
        Some((mean, std_dev)) => {
            let [mean, std_dev] = [mean, std_dev].map(format_return);
            format!("return {mean} +- {std_dev} over {} episodes, after", scores.eval_episodes)
        }
        None => "done after".into(),
    };
    let waived = if *updates_waived > 0 { format!(" ({updates_waived} more were waived)") } else { String::new() };
    format!("{result} {env_steps} steps and {updates} updates{waived} in {train_seconds:.1} s")
}
