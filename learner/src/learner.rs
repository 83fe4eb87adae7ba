//! Running a learner's threads side by side, and winding the run up.

mod dataset;
pub mod plan;
pub mod startup;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use covey_actor::{Evaluator, GoalJudge, LearnerLink, PolicyService, Route};
use covey_agents::Algorithm;
use covey_replay::{Shard, drop_table};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::error::LearnerError;
use crate::run::Run;
use crate::run::actor_registry::LEASE;
use crate::run_folder::summary::Summary;
use crate::service::LearnerService;
use crate::training::blocking::on_thread;
use crate::training::evaluations::{Candidate, evaluate};
use crate::training::metrics::TrainingLog;
use crate::training::prefetch::prefetch;
use crate::training::readback::keep_books;
use crate::training::summarize::summarize;
use crate::training::trainer::Trainer;

/// Groups of batches that wait for the trainer, or pages that wait for the bookkeeper.
const QUEUED_GROUPS: usize = 2;
/// Past this many snapshots waiting to be evaluated, training waits.
const QUEUED_EVALUATIONS: usize = 2;

/// However short the run, actors that are between two tries to connect get to hear that it is over.
const LEAST_PRESENCE: Duration = Duration::from_secs(2);

pub struct Learner {
    pub(crate) run: Arc<Run>,
    pub(crate) trainer: Trainer,
    pub(crate) algorithm: Algorithm,
    /// `None` in a run with no environment.
    pub(crate) evaluator: Option<Evaluator>,
    /// `None` without hindsight.
    pub(crate) judge: Option<GoalJudge>,
    pub(crate) patience: Duration,
    /// Its shards and actors are other processes.
    pub(crate) is_in_cluster: bool,
    pub(crate) signal: CancellationToken,
}

impl Learner {
    pub fn shards(&self) -> Vec<Shard> {
        self.run.table.shards().to_vec()
    }

    /// Cancelled when the learner stops early. Cancelling it stops the learner at once.
    pub fn stop_token(&self) -> CancellationToken {
        self.run.stop.clone()
    }

    pub fn service(&self) -> Arc<LearnerService> {
        Arc::new(LearnerService { run: self.run.clone().into(), ..Default::default() })
    }

    /// Puts this learner behind a service that is already listening.
    pub fn answer_through(&self, service: &LearnerService) {
        let schema = self.run.table.spec().schema.without_extras();
        let settings = self.run.settings.acting.clone();
        let run = (LearnerLink::local(self.service()), Route::Shards(self.shards()), self.patience);
        service.policy.get_or_init(|| PolicyService::feeding(schema, settings, self.algorithm.clone(), run));
        service.run.get_or_init(|| self.run.clone());
    }

    /// Trains to the end. Before it returns, every actor still present has been told the outcome.
    pub async fn run(self) -> Result<Summary, LearnerError> {
        let run = self.run.clone();
        let signal = self.signal.clone();
        let is_in_cluster = self.is_in_cluster;
        let retries_are_in = tokio::time::sleep(if is_in_cluster { LEAST_PRESENCE } else { Duration::ZERO });
        let on_signal = async {
            signal.cancelled().await;
            run.wind_down().await;
            std::future::pending().await
        };
        let outcome = tokio::select! {
            outcome = self.train() => outcome,
            never = on_signal => never,
        };
        match &outcome {
            // Nobody is told: the actors are stopping too, or will wait for the next learner.
            Err(LearnerError::Stopped) => return outcome,
            Err(error) => run.fail(error),
            Ok(_) => {}
        }
        retries_are_in.await;
        see_actors_off(&run).await;
        if outcome.is_ok() && is_in_cluster && !run.settings.run.replay.keep {
            drop_table(run.id(), run.table.shards()).await;
        }
        outcome
    }

    async fn train(self) -> Result<Summary, LearnerError> {
        let Self { run, mut trainer, algorithm, mut evaluator, judge, patience, .. } = self;
        let needs = algorithm.replay_needs();
        let log = TrainingLog::after(trainer.updates());
        let (fetched, groups) = mpsc::channel(QUEUED_GROUPS);
        let (pages, to_keep) = mpsc::channel(QUEUED_GROUPS);
        let (evaluations, mut candidates) = mpsc::channel(QUEUED_EVALUATIONS);

        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(run.settings.threads())
            .thread_name(|index| format!("learner-{index}"));
        let pool = pool.build().map_err(|error| LearnerError::Internal(error.to_string()))?;
        let training = on_thread(move || pool.install(|| trainer.train(groups, &pages)).map(|()| trainer));
        let shared = run.clone();
        let keeping = on_thread(move || keep_books(&shared, to_keep, &evaluations, log));
        let shared = run.clone();
        let evaluating = on_thread(move || {
            while let Some((candidate, evaluator)) = candidates.blocking_recv().zip(evaluator.as_mut()) {
                evaluate(evaluator, &candidate, &shared)?;
            }
            Ok(evaluator)
        });
        let feeding = async {
            tokio::select! {
                fed = prefetch(&run, &needs, judge, fetched) => Ok(fed),
                error = run.monitor(patience) => Ok(Err(error)),
                () = run.stop.cancelled() => Ok(Ok(())),
            }
        };
        let (trainer, evaluator, fed, kept) = tokio::join!(
            watched(&run, training),
            watched(&run, evaluating),
            watched(&run, feeding),
            watched(&run, keeping)
        );

        // Whatever went wrong elsewhere, a sound agent is kept.
        kept?;
        let mut trainer = trainer?.ok_or(LearnerError::Stopped)?;
        let trainer = on_thread(move || trainer.save().map(|()| trainer)).await??;
        fed?;
        let evaluator = evaluator?.filter(|_| !run.stop.is_cancelled());
        let Some(evaluator) = evaluator else {
            tracing::info!(
                "saved a checkpoint at {} updates; continue with --resume {:?}",
                trainer.updates(),
                run.folder.path()
            );
            return Err(LearnerError::Stopped);
        };
        let last = Candidate {
            weights: trainer.agent.weights()(),
            probe: trainer.agent.probe(),
            env_steps: run.env_steps(),
            updates: trainer.updates(),
        };
        conclude(run, last, trainer.train_seconds(), evaluator).await
    }
}

/// Evaluates the final policy and writes the summary.
async fn conclude(
    run: Arc<Run>,
    last: Candidate,
    train_seconds: f64,
    evaluator: Option<Evaluator>,
) -> Result<Summary, LearnerError> {
    let updates = last.updates;
    let shared = run.clone();
    let settled = updates + run.pacer.read(|ratio| ratio.waived_updates());
    if let Some(owed) = run.rules.updates_for(last.env_steps).filter(|&owed| settled < owed) {
        if run.settings.is_offline() {
            return Err(LearnerError::DatasetLost { updates });
        }
        tracing::warn!("only {updates} of {owed} updates were made, because replay had no whole row to give");
    }
    let evaluating =
        on_thread(move || evaluator.map(|mut evaluator| evaluate(&mut evaluator, &last, &shared)).transpose());
    let evaluation = watched(&run, evaluating).await?.ok_or(LearnerError::Stopped)?;
    let summary = summarize(&run, updates, train_seconds, evaluation.as_ref());
    run.folder.save_summary(&summary)?;
    Ok(summary)
}

/// Waits for one part of the learner. The first part to fail stops the others. What a part says
/// after the stop is only an echo of it, and becomes `None`.
async fn watched<T>(
    run: &Run,
    part: impl Future<Output = Result<Result<T, LearnerError>, LearnerError>>,
) -> Result<Option<T>, LearnerError> {
    match part.await.flatten() {
        Ok(result) => Ok(Some(result)),
        Err(LearnerError::Env(_)) if run.stop.is_cancelled() => Ok(None),
        Err(error) => {
            run.fail(&error);
            Err(error)
        }
    }
}

/// Stays until the actors have heard that the run is over, so that they do not take the learner's
/// exit for a crash.
async fn see_actors_off(run: &Run) {
    let deadline = Instant::now() + LEASE;
    while run.roster.lock().actors().next().is_some() && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(5)).await;
        run.expire_leases();
    }
}
