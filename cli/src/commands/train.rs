//! `covey train`: the actors, shards and learner of a cluster, without the sockets.

use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use covey_actor::{Actor, ActorError, ActorOptions, LearnerLink};
use covey_learner::{Existing, Learner, LearnerError, LearnerService, Opening, Replay, Summary};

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
    let (opening, folder) = options.run.open(settings, Existing::Refuse)?;
    if let Some(summary) = opening.finished() {
        return super::print_summary(&summary, &folder);
    }
    let process = OneProcess::start(opening, &stop).await?;
    let service = process.service();
    super::print_summary(&super::with_progress(&service, &folder, process.run()).await?, &folder)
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
        let options = ActorOptions {
            envs: None,
            shards: Some(learner.shards()),
            patience: PATIENCE,
            credentials: Default::default(),
            stop: stop.clone(),
        };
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
