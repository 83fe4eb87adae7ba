//! `covey actor`: stepping environments for a learner in another process.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use clap::Args;
use covey_actor::{Actor, ActorError, ActorOptions, LearnerLink, Route, Tally};
use covey_learner::Settings;
use covey_proto::transport;
use covey_proto::v1::{self, RunState};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::access::Client;
use crate::arguments::Patience;
use crate::failure::Failure;
use crate::prometheus;
use crate::web::MetricsPort;

#[derive(Args)]
pub struct Options {
    /// The learner, which tells the actor everything else
    #[arg(long, value_name = "HOST:PORT", default_value = super::LEARNER_ADDRESS)]
    learner: String,
    /// Environments to step at once [default: the run's `envs`]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    envs: Option<u16>,
    /// Write through the learner's address, for an actor that cannot reach the shards
    #[arg(long)]
    forward: bool,
    /// Exit 1 if stopped before the run is done, so that an orchestrator starts another
    #[arg(long)]
    until_done: bool,
    #[command(flatten)]
    patience: Patience,
    /// How long to wait for the learner before joining, as when it is queued for a GPU [default: --patience]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    start_patience: Option<u32>,
    #[command(flatten)]
    metrics: MetricsPort,
    #[command(flatten)]
    client: Client,
}

pub async fn run(options: Options, stop: CancellationToken) -> Result<(), Failure> {
    let credentials = options.client.credentials()?;
    let learner = LearnerLink::remote(&options.learner, &credentials)?;
    // The metrics are served before the actor has joined, and are zero until it has.
    let tally = Arc::<OnceLock<watch::Receiver<Tally>>>::default();
    let scraped_tally = tally.clone();
    let pages = prometheus::pages("actor", move |scrape| {
        scrape.add_actor(scraped_tally.get().map(|tally| *tally.borrow()).unwrap_or_default());
    });
    options.metrics.open(&options.client.keys, pages).await?;
    let actor_options = ActorOptions {
        envs: options.envs.map(usize::from),
        route: if options.forward { Route::ThroughLearner(credentials) } else { Route::Direct(credentials) },
        patience: options.patience.duration(),
        stop: stop.clone(),
    };
    let start_patience =
        options.start_patience.map_or(actor_options.patience, |seconds| Duration::from_secs(seconds.into()));
    if let Some(false) = stop.run_until_cancelled(has_run_to_join(&learner, start_patience)).await.transpose()? {
        tracing::info!("the run is already done");
        return Ok(());
    }
    let outcome = match Actor::join(learner, actor_options).await {
        Ok(actor) => {
            Settings::check_known(actor.settings()).map_err(|problem| {
                Failure::usage(format!(
                    "the learner is of another release than this actor's {}: {problem}. Run one release in every process",
                    env!("CARGO_PKG_VERSION")
                ))
            })?;
            tracing::info!("joined the run as actor {}", actor.id());
            tally.get_or_init(|| actor.tally());
            tokio::task::spawn_blocking(|| actor.run()).await.map_err(Failure::other)?
        }
        Err(error) => Err(error),
    };
    match outcome {
        Ok(steps) => tracing::info!("the run has all its steps, {steps} of them from this actor"),
        // Actors may come and go, so leaving on request is no failure.
        Err(ActorError::Stopped | ActorError::Env(_)) if stop.is_cancelled() && !options.until_done => {
            tracing::info!("left the run")
        }
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

/// Waits for the learner, and asks whether its run still needs actors.
async fn has_run_to_join(learner: &LearnerLink, patience: Duration) -> Result<bool, Failure> {
    let address = learner.address();
    let ask = || learner.pace(v1::PaceRequest::default());
    match transport::retry(&format!("the learner at {address}"), patience, ask).await {
        Ok(answer) if answer.state() == RunState::Failed => {
            Err(Failure::usage(format!("learner {address} cannot train: {}", transport::printable(&answer.reason))))
        }
        Ok(answer) => Ok(answer.state() != RunState::Done),
        Err(status) if transport::is_transient(&status) => {
            Err(ActorError::Learner { address: address.to_owned(), cause: transport::cause(&status) }.into())
        }
        // A learner that is training refuses the question, and joining meets any other refusal again.
        Err(_) => Ok(true),
    }
}
