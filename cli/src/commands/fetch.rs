//! `covey fetch`: copying a run's results from the process that has them.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use covey_learner::{CHECKPOINTS_FOLDER, RECORD_FILE, SUMMARY_FILE, Summary};
use covey_proto::transport;
use covey_proto::v1::FetchRequest;
use covey_proto::v1::results_client::ResultsClient;
use parking_lot::Mutex;
use tonic::{Code, Status};

use crate::access::Client;
use crate::failure::Failure;
use crate::results::{self, NamedRun};
use crate::terminal;

/// This is time enough for a `kubectl port-forward` that was started just before.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct Options {
    /// A learner, a dashboard, or a replay shard on which results were left
    #[arg(value_name = "HOST:PORT")]
    address: String,
    /// The folder for the policy, the metrics, the summary and the settings. A sweep's runs each get one inside it
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    client: Client,
}

pub async fn run(Options { address, out, client }: &Options) -> Result<(), Failure> {
    let client = ResultsClient::new(transport::connection(address, &client.credentials()?)?);
    let attempt = || async {
        let chunks = transport::within(PATIENCE, client.clone().fetch(FetchRequest {})).await?.into_inner();
        results::receive(chunks, out, &Mutex::default(), check_replaceable).await
    };
    let runs = transport::retry(address, PATIENCE, attempt).await.map_err(|status| match status.code() {
        Code::AlreadyExists => Failure::usage(status.message()),
        Code::Unimplemented => Failure::other(format!("{address} serves no results; it may be of an older release")),
        _ => Failure::other(format!("cannot fetch from {address}: {}", transport::cause(&status))),
    })?;
    for NamedRun { folder, .. } in runs {
        let summary = std::fs::read(folder.join(SUMMARY_FILE)).ok();
        let summary = summary.and_then(|bytes| serde_json::from_slice::<Summary>(&bytes).ok());
        let unfinished = || "not finished; the policy is that of the last checkpoint".to_owned();
        terminal::print(format!(
            "{}: {}",
            folder.display(),
            summary.as_ref().map_or_else(unfinished, super::describe_outcome)
        ))?;
    }
    Ok(())
}

/// Only what was fetched from the same run may be replaced.
fn check_replaceable(folder: &Path, new_files: &Path) -> Result<(), Status> {
    let run_id = |folder: &Path| {
        let record: serde_json::Value = serde_json::from_slice(&std::fs::read(folder.join(RECORD_FILE)).ok()?).ok()?;
        record["run"].as_str().map(str::to_owned)
    };
    let refuse = |what: &str| Err(Status::already_exists(format!("{folder:?} {what}; choose another --out")));
    if folder.join(CHECKPOINTS_FOLDER).exists() {
        return refuse("is a run's own folder, with its checkpoints");
    }
    match results::FILES.iter().find(|name| folder.join(name).exists()) {
        Some(name) if run_id(folder).is_none() || run_id(folder) != run_id(new_files) => {
            refuse(&format!("has a {name} that is not from this run"))
        }
        _ => Ok(()),
    }
}
