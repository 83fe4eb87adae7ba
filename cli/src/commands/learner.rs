//! `covey learner`.

use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use covey_learner::{Learner, LearnerService};
use covey_replay::Shard;
use tokio_util::sync::CancellationToken;

use crate::arguments::Patience;
use crate::failure::Failure;
use crate::run_options::RunOptions;

/// Lets the last answers to actors leave the socket before the process does.
const LINGER: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct Options {
    /// Where actors reach the learner
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7070")]
    listen: String,
    /// The replay shards, at addresses that actors can reach too
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',', default_value = "127.0.0.1:7071")]
    replay: Vec<String>,
    #[command(flatten)]
    run: RunOptions,
    #[command(flatten)]
    patience: Patience,
}

pub async fn run(options: Options, stop: CancellationToken) -> Result<(), Failure> {
    let addresses: Vec<&str> = options.replay.iter().map(|address| address.trim()).collect();
    if let Some(twice) = (1..addresses.len()).find(|&index| addresses[..index].contains(&addresses[index])) {
        return Err(Failure::usage(format!("--replay lists {:?} twice; list each shard once", addresses[twice])));
    }
    let shards = addresses.into_iter().map(Shard::remote).collect::<Result<Vec<_>, _>>()?;
    let settings = options.run.settings(&[("shards", Some(shards.len().to_string()))])?;
    if settings.is_lockstep() {
        return Err(Failure::usage(
            "lockstep needs the whole run in one process; use `covey train`, or --set lockstep=false",
        ));
    }
    let destination = options.run.destination(&settings);
    let service = Arc::<LearnerService>::default();
    tokio::spawn(service.clone().serve(super::listen("learner", &options.listen).await?));

    let learner = Learner::start(settings, &destination, shards, options.patience.duration(), &stop).await?;
    learner.answer_through(&service);
    let outcome = super::with_progress(&service, &destination, learner.run()).await;
    tokio::time::sleep(LINGER).await;
    super::print_summary(&outcome?, &destination)
}
