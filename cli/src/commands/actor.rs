//! `covey actor`: stepping environments for a learner in another process.

use std::sync::{Arc, OnceLock};

use clap::Args;
use covey_actor::{Actor, ActorError, ActorOptions, LearnerLink, Route, Tally};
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
    let outcome = match Actor::join(learner, actor_options).await {
        Ok(actor) => {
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
