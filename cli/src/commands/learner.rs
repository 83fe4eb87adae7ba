//! `covey learner`: training from shards and actors that run in other processes.

use std::sync::Arc;

use clap::Args;
use covey_learner::{Existing, Learner, LearnerService, Replay};
use covey_replay::Shard;
use tokio_util::sync::CancellationToken;

use crate::access::{Calling, Keys, Serving};
use crate::arguments::{Patience, first_repeat};
use crate::failure::Failure;
use crate::progress::Reader;
use crate::run_options::RunOptions;
use crate::stored_run::StoredRun;
use crate::web;

#[derive(Args)]
pub struct Options {
    /// Where actors and clients reach the learner, and where its dashboard and /metrics are
    #[arg(long, value_name = "HOST:PORT", default_value = super::LEARNER_ADDRESS)]
    listen: String,
    /// The replay shards, at addresses that actors can reach too
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',', default_value = "127.0.0.1:7071")]
    replay: Vec<String>,
    #[command(flatten)]
    run: RunOptions,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    calling: Calling,
    #[command(flatten)]
    serving: Serving,
}

pub async fn run(options: Options, stop: CancellationToken) -> Result<(), Failure> {
    let addresses: Vec<&str> = options.replay.iter().map(|address| address.trim()).collect();
    if let Some(repeated) = first_repeat(&addresses) {
        return Err(Failure::usage(format!("--replay lists {repeated:?} twice; list each shard once")));
    }
    let admission = options.serving.admission(&options.keys)?;
    let credentials = options.calling.credentials(&options.keys)?;
    let shards =
        addresses.into_iter().map(|address| Shard::remote(address, &credentials)).collect::<Result<Vec<_>, _>>()?;
    let settings = options.run.settings(&[("shards", Some(shards.len().to_string()))])?;
    if settings.is_lockstep() {
        return Err(Failure::usage(
            "lockstep needs the whole run in one process; use `covey train`, or --set lockstep=false",
        ));
    }
    let (plan, folder) = options.run.open(settings, Existing::ResumeIfAny)?;
    if let Some(summary) = plan.finished() {
        return super::print_summary(&summary, &folder);
    }
    let service = Arc::<LearnerService>::default();
    let listener = options.serving.bind(&options.listen, &admission).await?;
    super::announce("learner", &listener)?;
    web::announce_dashboard(&listener, &admission)?;
    let run = StoredRun { folder: folder.clone(), settings: plan.settings().clone() };
    let pages = web::run_pages(&run, Some(service.clone()));
    tokio::spawn(service.clone().serve(listener, admission, pages));

    let learner = Learner::start(plan, Replay::Shards(shards), options.patience.duration(), &stop).await?;
    learner.answer_through(&service);
    let outcome = super::with_progress(&service, &folder, Reader::Person, learner.run()).await;
    tokio::time::sleep(super::LINGER).await;
    super::print_summary(&outcome?, &folder)
}
