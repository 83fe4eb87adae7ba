//! `covey replay`: serving one shard of replay.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use covey_proto::v1::replay_server::SERVICE_NAME;
use covey_replay::{ReplayService, SyncPolicy};
use tokio_util::sync::CancellationToken;

use crate::access::{Keys, Serving};
use crate::failure::Failure;
use crate::prometheus;
use crate::results::ResultsService;

/// A learner drops a run's tables all at once, and this lets every one of those calls be answered.
const LAST_CALLS: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Options {
    /// Where the learner and actors reach this shard
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7071")]
    listen: String,
    /// Log every step here before acknowledging it, and load what is here on starting
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// When the log is forced to the disk: always, every-second or checkpoints
    #[arg(long, value_name = "WHEN", default_value = "every-second", requires = "data", value_parser = sync_policy)]
    sync: SyncPolicy,
    /// Exit once a learner drops its table, as it does when its run is done. Exit 1 if stopped before
    #[arg(long)]
    until_done: bool,
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    serving: Serving,
}

fn sync_policy(text: &str) -> Result<SyncPolicy, String> {
    toml::Value::from(text).try_into().map_err(|error| error.message().to_owned())
}

/// Serves until it is stopped: without `--until-done`, a shard outlives the runs that use it.
pub async fn run(options: Options, stop: CancellationToken) -> Result<(), Failure> {
    let admission = options.serving.admission(&options.keys)?;
    let listener = options.serving.bind(&options.listen, &admission).await?;
    let service = match &options.data {
        Some(folder) => ReplayService::on_disk(folder, options.sync)
            .map_err(|error| Failure::other(format!("cannot use {error}")))?,
        None => Arc::default(),
    };
    super::announce("replay shard", &listener)?;
    let shard = service.clone();
    let pages = prometheus::pages("replay", move |scrape| {
        for stats in shard.stats() {
            scrape.add_table(&stats, &[("table", &stats.table)]);
        }
    });
    let results = ResultsService::of_shard(options.data.as_deref());
    let run_ends = async {
        service.table_dropped().await;
        tokio::time::sleep(LAST_CALLS).await;
    };
    tokio::select! {
        outcome = results.serve_beside(&[SERVICE_NAME], service.clone().routes(), pages, listener, admission) => {
            outcome.map_err(|error| Failure::other(format!("the shard stopped serving: {error}")))?;
        }
        () = run_ends, if options.until_done => tracing::info!("the run is done"),
        () = stop.cancelled() => {}
    }
    service.save().map_err(|error| Failure::other(format!("cannot write {error}")))?;
    if options.until_done && stop.is_cancelled() {
        return Err(Failure::other("stopped before the run was done"));
    }
    Ok(())
}
