//! Carrying a run's results from one process to another, over the `Results` service.

mod receiving;
mod sending;
mod service;

use std::path::{Path, PathBuf};
use std::time::Duration;

use covey_learner::{BEST_FILE, CONFIG_FILE, METRICS_FILE, POLICY_FILE, RECORD_FILE, SUMMARY_FILE};
use covey_proto::transport::{self, Connection, Credentials};
use covey_proto::v1::results_client::ResultsClient;
use futures::future::join_all;
use tokio_stream::StreamExt;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::failure::Failure;
pub use receiving::receive;
pub use service::ResultsService;

/// The files of a run that are its results, in the order in which they are put in place. The summary says that the
/// run is done, so it comes last.
pub const FILES: [&str; 6] = [RECORD_FILE, CONFIG_FILE, METRICS_FILE, POLICY_FILE, BEST_FILE, SUMMARY_FILE];

/// A run folder, and its name in its sweep. The name is empty if the run is not part of one.
#[derive(Clone)]
pub struct NamedRun {
    pub name: String,
    pub folder: PathBuf,
}

/// Replay shards that are to keep results.
pub struct Keepers {
    shards: Vec<(String, ResultsClient<Connection>)>,
    patience: Duration,
}

impl Keepers {
    pub fn new(addresses: &[&str], credentials: &Credentials, patience: Duration) -> Result<Self, Failure> {
        let mut shards = Vec::new();
        for &address in addresses {
            shards.push((address.to_owned(), ResultsClient::new(transport::connection(address, credentials)?)));
        }
        Ok(Self { shards, patience })
    }

    /// Stores the run's results on every shard that takes them. It fails only if none does.
    pub async fn leave(&self, name: &str, folder: &Path, stop: &CancellationToken) -> Result<(), Failure> {
        let run = NamedRun { name: name.to_owned(), folder: folder.to_owned() };
        let stores = self.shards.iter().map(async |(address, client)| {
            let peer = format!("replay shard {address}");
            let outcome = transport::retry(&peer, self.patience, || store(client.clone(), run.clone())).await;
            outcome.map_err(|status| format!("cannot leave the results on {peer}: {}", transport::cause(&status)))
        });
        let stopped = || Failure::other("stopped before the results were left on the shards");
        let outcomes = stop.run_until_cancelled(join_all(stores)).await.ok_or_else(stopped)?;
        let problems: Vec<String> = outcomes.into_iter().filter_map(Result::err).collect();
        if problems.len() == self.shards.len() {
            return Err(Failure::other(format!("{}. They are still in {folder:?}", problems.join("; "))));
        }
        problems.iter().for_each(|problem| tracing::warn!("{problem}"));
        Ok(())
    }

    /// Leaves what a failed run has, which may show why it failed. A run that was only stopped will go on elsewhere.
    pub async fn leave_unfinished(&self, name: &str, folder: &Path, stop: &CancellationToken) {
        if !stop.is_cancelled()
            && folder.join(RECORD_FILE).exists()
            && let Err(failure) = self.leave(name, folder, stop).await
        {
            tracing::warn!("{failure}");
        }
    }
}

async fn store(mut client: ResultsClient<Connection>, run: NamedRun) -> Result<(), Status> {
    let (failure_sender, failure) = std::sync::mpsc::channel();
    let chunks = sending::chunks(vec![run], Default::default())
        .map_while(move |chunk| chunk.map_err(|status| failure_sender.send(status)).ok());
    let answer = client.store(chunks).await;
    // If a file could not be read, that is why the shard got half a run.
    failure.try_recv().map_or(answer.map(drop), Err)
}
