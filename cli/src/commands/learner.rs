//! `covey learner`: training from shards and actors that run in other processes.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use covey_learner::{Existing, Learner, LearnerService, Replay};
use covey_proto::transport::{Admission, Pages};
use covey_replay::Shard;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::access::{Calling, Keys, Serving};
use crate::arguments::{Patience, first_repeat};
use crate::failure::Failure;
use crate::progress::Reader;
use crate::results::Keepers;
use crate::run_options::RunOptions;
use crate::stored_run::StoredRun;
use crate::web;

/// A shard that is gone for good holds up the end of the run for this long.
const KEEPERS_PATIENCE: Duration = Duration::from_secs(30);
/// Actors that are waiting for a learner try again more often than this.
const TIME_FOR_OTHER_ACTORS: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Options {
    /// Where actors and clients reach the learner, and where its dashboard and /metrics are
    #[arg(long, value_name = "HOST:PORT", default_value = super::LEARNER_ADDRESS)]
    listen: String,
    /// The replay shards, at addresses that actors can reach too
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',', default_value = "127.0.0.1:7071")]
    replay: Vec<String>,
    /// At the end, copy the results to the shards, where `covey fetch` finds them after this process has gone
    #[arg(long)]
    leave_results: bool,
    /// If the run is done or its settings are bad, stay up to this long for an actor to hear of it
    #[arg(long, value_name = "SECONDS")]
    linger: Option<u32>,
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
    let mut server = Server {
        admission: options.serving.admission(&options.keys)?,
        options: &options,
        service: Arc::default(),
        is_listening: false,
    };
    let outcome = train(&options, &mut server, &stop).await;
    if let Err(failure) = &outcome
        && failure.is_bad_usage()
        && options.linger.is_some()
    {
        tracing::error!("{failure}");
        // The bad usage may be the very address to listen on.
        let _ = server.linger(Some(failure.to_string()), None, &stop).await;
    }
    outcome
}

async fn train(options: &Options, server: &mut Server<'_>, stop: &CancellationToken) -> Result<(), Failure> {
    let addresses: Vec<&str> = options.replay.iter().map(|address| address.trim()).collect();
    if let Some(repeated) = first_repeat(&addresses) {
        return Err(Failure::usage(format!("--replay lists {repeated:?} twice; list each shard once")));
    }
    let credentials = options.calling.credentials(&options.keys)?;
    let shards = addresses.iter().map(|address| Shard::remote(address, &credentials)).collect::<Result<Vec<_>, _>>()?;
    let keepers = Keepers::new(&addresses, &credentials, KEEPERS_PATIENCE)?;
    let settings = options.run.settings(&[("shards", Some(shards.len().to_string()))])?;
    if settings.is_lockstep() {
        return Err(Failure::usage(
            "lockstep needs the whole run in one process; use `covey train`, or --set lockstep=false",
        ));
    }
    let (plan, folder) = options.run.open(settings, Existing::ResumeIfAny)?;
    let has_actors = !plan.settings().acting().env.is_empty() && !plan.settings().is_offline();

    let finished_plan = if let Some(summary) = plan.finished() {
        super::print_summary(&summary, &folder)?;
        Some(plan)
    } else {
        let run = StoredRun { folder: folder.clone(), settings: plan.settings().clone() };
        let listener = server.bind().await?;
        web::announce_dashboard(&listener, &server.admission)?;
        server.spawn(listener, Some(&folder), web::run_pages(&run, Some(server.service.clone())));

        let learner = Learner::start(plan, Replay::Shards(shards.clone()), options.patience.duration(), stop).await?;
        learner.answer_through(&server.service);
        let outcome = super::with_progress(&server.service, &folder, Reader::Person, learner.run()).await;
        tokio::time::sleep(super::LINGER).await;
        if outcome.is_err() && options.leave_results {
            keepers.leave_unfinished("", &folder, stop).await;
        }
        super::print_summary(&outcome?, &folder)?;
        None
    };
    if options.leave_results {
        keepers.leave("", &folder, stop).await?;
    }
    if has_actors {
        server.linger(None, Some(&folder), stop).await?;
    }
    // Shards that run until the run is done have been started again too.
    if let Some(plan) = finished_plan.filter(|_| options.linger.is_some()) {
        plan.drop_tables(&shards).await;
    }
    Ok(())
}

/// The learner's port, which a learner with nothing to train opens only to tell the actors so.
struct Server<'a> {
    options: &'a Options,
    admission: Admission,
    service: Arc<LearnerService>,
    is_listening: bool,
}

impl Server<'_> {
    async fn bind(&self) -> Result<TcpListener, Failure> {
        let listener = self.options.serving.bind(&self.options.listen, &self.admission).await?;
        super::announce("learner", &listener)?;
        Ok(listener)
    }

    fn spawn(&mut self, listener: TcpListener, folder: Option<&Path>, pages: Pages) {
        let admission = self.admission.clone();
        match folder {
            Some(folder) => web::spawn_learner(&self.service, folder, listener, admission, pages),
            None => drop(tokio::spawn(self.service.clone().serve(listener, admission, pages))),
        }
        self.is_listening = true;
    }

    /// Under `--linger`, stays until an actor has heard that the run is done or, given a `refusal`, cannot be trained.
    async fn linger(
        &mut self,
        refusal: Option<String>,
        folder: Option<&Path>,
        stop: &CancellationToken,
    ) -> Result<(), Failure> {
        let Some(seconds) = self.options.linger else { return Ok(()) };
        let heard = self.service.announce_end(refusal).clone();
        if heard.is_cancelled() {
            return Ok(());
        }
        if !self.is_listening {
            self.spawn(self.bind().await?, folder, Pages::default());
        }
        tracing::info!("waiting up to {seconds} s to tell the actors that the run is over");
        let telling = async {
            if tokio::time::timeout(Duration::from_secs(seconds.into()), heard.cancelled()).await.is_ok() {
                tokio::time::sleep(TIME_FOR_OTHER_ACTORS).await;
            }
        };
        if stop.run_until_cancelled(telling).await.is_none() && !heard.is_cancelled() {
            return Err(Failure::other("stopped before an actor had heard that the run is over"));
        }
        Ok(())
    }
}
