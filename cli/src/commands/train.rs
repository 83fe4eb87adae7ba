//! `covey train`: the actors, shards and learner of a cluster, without the sockets.

use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use covey_actor::{Actor, ActorError, ActorOptions, LearnerLink};
use covey_learner::{Destination, Learner, LearnerError, LearnerService, Settings, Summary};
use covey_replay::Shard;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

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
}

pub async fn run(options: Options, stop: CancellationToken) -> Result<(), Failure> {
    let lockstep = options.lockstep.then(|| "true".to_owned());
    let settings =
        options.run.settings(&[("actors", options.actors), ("shards", options.shards), ("lockstep", lockstep)])?;
    let destination = options.run.destination(&settings);
    let process = OneProcess::start(settings, &destination, stop).await?;
    let service = process.service();
    super::print_summary(&super::with_progress(&service, &destination, process.run()).await?, &destination)
}

/// A learner with its shards and actors.
pub struct OneProcess {
    learner: Learner,
    actors: JoinSet<Result<u64, ActorError>>,
    stop: CancellationToken,
}

impl OneProcess {
    pub async fn start(
        settings: Settings,
        destination: &Destination,
        stop: CancellationToken,
    ) -> Result<Self, Failure> {
        let (actor_count, shards) =
            (settings.actors(), (0..settings.shards()).map(|_| Shard::local()).collect::<Vec<_>>());
        let learner = Learner::start(settings, destination, shards.clone(), PATIENCE, &stop).await?;
        let options = ActorOptions { envs: None, shards: Some(shards), patience: PATIENCE, stop: stop.clone() };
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
