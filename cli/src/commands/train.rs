//! `covey train`: the actors, shards and learner of a cluster, without the sockets.

use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use covey_actor::{Actor, ActorError, ActorOptions, LearnerLink, Route};
use covey_learner::{Existing, Learner, LearnerError, LearnerService, Opening, Replay, Settings, Summary};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::access::{Keys, Serving};
use crate::failure::Failure;
use crate::run_options::RunOptions;

/// No part of one process can be out of reach, so this only bounds a wait that should not happen.
const PATIENCE: Duration = Duration::from_secs(600);

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    run: RunOptions,
    /// Actors, each on a thread of its own [default: 1]
    #[arg(long, value_name = "N")]
    actors: Option<String>,
    /// Replay shards [default: 1]
    #[arg(long, value_name = "N")]
    shards: Option<String>,
    /// Repeat bit for bit from the seed, by having the actors and the learner take turns
    #[arg(long)]
    lockstep: bool,
    /// Let clients and further actors feed the run here [default in a run with no actors: 127.0.0.1:7070]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    serving: Serving,
}

pub async fn run(options: Options, stop: CancellationToken) -> Result<(), Failure> {
    let lockstep = options.lockstep.then(|| "true".to_owned());
    let settings =
        options.run.settings(&[("actors", options.actors), ("shards", options.shards), ("lockstep", lockstep)])?;
    let address = address(options.listen, &settings)?;
    let (opening, folder) = options.run.open(settings, Existing::Refuse)?;
    if let Some(summary) = opening.finished() {
        return super::print_summary(&summary, &folder);
    }
    let service = Arc::<LearnerService>::default();
    if let Some(address) = &address {
        let admission = options.serving.admission(&options.keys)?;
        let listener = options.serving.bind(address, &admission).await?;
        super::announce("learner", &listener)?;
        tokio::spawn(service.clone().serve(listener, admission));
    }
    let process = OneProcess::start(opening, &stop).await?;
    process.learner.answer_through(&service);
    let outcome = super::with_progress(&service, &folder, process.run()).await;
    if address.is_some() {
        tokio::time::sleep(super::LINGER).await;
    }
    super::print_summary(&outcome?, &folder)
}

fn address(listen: Option<String>, settings: &Settings) -> Result<Option<String>, Failure> {
    let needs_clients = settings.actors() == 0 && !settings.is_offline();
    match listen {
        Some(_) if settings.is_lockstep() => {
            Err(Failure::usage("a lockstep run cannot take clients, whose timing would change it"))
        }
        None if needs_clients && settings.has_dataset() => Err(Failure::usage(
            "this run has a dataset and no actors; pass --updates N to train offline, or --listen HOST:PORT to take clients",
        )),
        None => Ok(needs_clients.then(|| super::LEARNER_ADDRESS.into())),
        given => Ok(given),
    }
}

/// A learner with its shards and actors.
pub struct OneProcess {
    learner: Learner,
    actors: JoinSet<Result<u64, ActorError>>,
    stop: CancellationToken,
}

impl OneProcess {
    pub async fn start(opening: Opening, signal: &CancellationToken) -> Result<Self, Failure> {
        let actor_count = opening.settings().actors();
        let learner = Learner::start(opening, Replay::InProcess, PATIENCE, signal).await?;
        // The learner decides when the actors stop: in lockstep, they first finish their turn.
        let stop = learner.stop_token();
        let options =
            ActorOptions { envs: None, route: Route::Shards(learner.shards()), patience: PATIENCE, stop: stop.clone() };
        let mut actors = JoinSet::new();
        for _ in 0..actor_count {
            let actor = Actor::join(LearnerLink::local(learner.service()), options.clone()).await?;
            actors.spawn_blocking(|| actor.run());
        }
        Ok(Self { learner, actors, stop })
    }

    pub fn service(&self) -> Arc<LearnerService> {
        self.learner.service()
    }

    /// In one process nothing restarts an actor, so its failure ends the run.
    pub async fn run(self) -> Result<Summary, Failure> {
        let Self { learner, mut actors, stop } = self;
        let first_failure = async {
            while let Some(outcome) = actors.join_next().await {
                let failure = match outcome {
                    Ok(Ok(_) | Err(ActorError::Stopped | ActorError::RunFailed(_))) => continue,
                    _ if stop.is_cancelled() => continue,
                    Ok(Err(error)) => Failure::from(error),
                    Err(panic) => Failure::other(format!("an actor failed: {panic}")),
                };
                stop.cancel();
                return Some(failure);
            }
            None
        };
        let learning = async {
            let outcome = learner.run().await;
            stop.cancel();
            outcome
        };
        match tokio::join!(learning, first_failure) {
            (Err(LearnerError::Stopped), Some(failure)) => Err(failure),
            (outcome, _) => Ok(outcome?),
        }
    }
}
