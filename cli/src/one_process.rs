//! The actors, shards and learner of a cluster, wired together without the sockets.

use std::sync::Arc;
use std::time::Duration;

use covey_actor::{Actor, ActorError, ActorOptions, LearnerLink, Route};
use covey_learner::{Learner, LearnerError, LearnerService, Replay, RunPlan, Summary};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;

/// No part of one process can be out of reach, so this only bounds a wait that should not happen.
const PATIENCE: Duration = Duration::from_secs(600);

pub struct OneProcess {
    pub learner: Learner,
    actors: JoinSet<Result<u64, ActorError>>,
    stop: CancellationToken,
}

impl OneProcess {
    pub async fn start(plan: RunPlan, signal: &CancellationToken) -> Result<Self, Failure> {
        let actor_count = plan.settings().actors();
        let learner = Learner::start(plan, Replay::InProcess, PATIENCE, signal).await?;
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

    /// Trains to the end. In one process nothing restarts an actor, so its failure ends the run.
    pub async fn run(self) -> Result<Summary, Failure> {
        let Self { learner, mut actors, stop } = self;
        let first_failure = async {
            while let Some(outcome) = actors.join_next().await {
                if stop.is_cancelled() {
                    continue;
                }
                let failure = match outcome {
                    Ok(Ok(_) | Err(ActorError::Stopped | ActorError::RunFailed(_))) => continue,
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
