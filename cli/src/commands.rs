//! One module for each subcommand, and the steps that several have in common.

pub mod actor;
pub mod algos;
pub mod bench;
pub mod eval;
pub mod learner;
pub mod replay;
pub mod status;
pub mod train;

use std::io::ErrorKind;

use covey_learner::{Destination, LearnerService, Summary};
use tokio::net::TcpListener;

use crate::failure::Failure;
use crate::{progress, terminal};

/// Binds `HOST:PORT`, or a bare port on loopback, and logs the address that it got.
async fn listen(role: &str, address: &str) -> Result<TcpListener, Failure> {
    let port = address.strip_prefix(':').unwrap_or(address).parse::<u16>();
    let address = port.map_or_else(|_| address.to_owned(), |port| format!("127.0.0.1:{port}"));
    let listener = TcpListener::bind(&address).await.map_err(|error| match error.kind() {
        ErrorKind::InvalidInput => Failure::usage(format!("--listen {address:?} is not an address; write HOST:PORT")),
        _ => Failure::other(format!("cannot listen on {address:?}: {error}")),
    })?;
    let bound = listener.local_addr().map_err(Failure::other)?;
    tracing::info!("{role} listening on {bound}");
    if !bound.ip().is_loopback() {
        tracing::warn!(
            "anyone who can reach {bound} can read and write this run's data; keep it on a network that you trust"
        );
    }
    Ok(listener)
}

/// Shows a learner's progress until `running` ends.
async fn with_progress<T>(learner: &LearnerService, destination: &Destination, running: impl Future<Output = T>) -> T {
    let status = learner.status();
    tracing::info!(
        "training {} on {:?} for {} steps, in {:?}",
        status.algo,
        status.env,
        status.total_steps,
        destination.path
    );
    tokio::select! {
        outcome = running => outcome,
        never = progress::show(learner) => match never {},
    }
}

fn print_summary(summary: &Summary, destination: &Destination) -> Result<(), Failure> {
    let Summary { env_steps, updates, train_seconds, eval_return_mean, eval_return_std, eval_episodes, .. } = summary;
    terminal::print(format!(
        "return {eval_return_mean:.1} +- {eval_return_std:.1} over {eval_episodes} episodes, after {env_steps} steps and \
         {updates} updates in {train_seconds:.1} s\nsaved in {}",
        destination.path.display()
    ))
}
