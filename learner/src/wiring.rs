//! Starting a learner, running its threads side by side, and winding the run up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use covey_actor::{Evaluator, open_environments};
use covey_agents::{Agent, Algorithm, Random, ReplayNeeds, Stream};
use covey_proto::{Schema, TableSpec, require};
use covey_replay::{Shard, Table};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::evaluations::{Candidate, evaluate};
use crate::roster::LEASE;
use crate::run::Run;
use crate::run_folder::RunFolder;
use crate::trainer::{Queues, Trainer};
use crate::{Destination, LearnerError, LearnerService, Settings, Summary, feeder};

/// Groups of batches that wait for the trainer, or of priorities that wait for the shards.
const QUEUED_GROUPS: usize = 2;
/// Past this many snapshots waiting to be evaluated, training waits.
const QUEUED_EVALUATIONS: usize = 2;

pub struct Learner {
    pub(crate) run: Arc<Run>,
    pub(crate) agent: Box<dyn Agent>,
    folder: Arc<RunFolder>,
    needs: ReplayNeeds,
    evaluator: Evaluator,
    patience: Duration,
}

impl Learner {
    /// Checks the settings against the environment, waits up to `patience` for the shards, and
    /// only then touches the run folder. Cancelling `stop` ends the run early.
    pub async fn start(
        settings: Settings,
        destination: &Destination,
        shards: Vec<Shard>,
        patience: Duration,
        stop: &CancellationToken,
    ) -> Result<Self, LearnerError> {
        destination.check()?;
        let stop = stop.child_token();
        let (acting, env_stop) = (settings.acting.clone(), stop.clone());
        let envs = on_thread(move || open_environments(&acting, &env_stop)).await??;
        let algorithm = Algorithm::new(settings.table(), envs.schema())?;
        let needs = algorithm.replay_needs();
        let spec = table_spec(&settings, envs.schema(), &needs, shards.len())?;
        if settings.acting.warmup_steps >= settings.run.steps {
            let (warmup, steps) = (settings.acting.warmup_steps, settings.run.steps);
            tracing::warn!(
                "warmup_steps = {warmup} takes all {steps} steps, so nothing will be learned; raise --steps or lower warmup_steps"
            );
        }

        if algorithm.emulates_bf16() {
            tracing::warn!(
                "this processor has no bf16 instructions, so precision = \"bf16\" is emulated and slower than f32"
            );
        }

        let agent = algorithm.agent(Random::new(settings.acting.seed, Stream::Learner));
        let first_snapshot = agent.snapshot().encode()?;
        let table =
            stop.run_until_cancelled(Table::create(spec, shards, patience)).await.ok_or(LearnerError::Stopped)??;
        let folder = match RunFolder::create(destination, &settings) {
            Ok(folder) => Arc::new(folder),
            Err(error) => {
                table.drop_everywhere().await;
                return Err(error);
            }
        };
        let evaluator = Evaluator::new(envs, settings.acting.clone(), &algorithm, stop.clone());
        Ok(Self {
            run: Arc::new(Run::new(settings, table, first_snapshot, stop)),
            agent,
            folder,
            needs,
            evaluator,
            patience,
        })
    }

    pub fn service(&self) -> Arc<LearnerService> {
        Arc::new(LearnerService { run: self.run.clone().into() })
    }

    /// Puts this learner behind a service that is already listening.
    pub fn answer_through(&self, service: &LearnerService) {
        service.run.get_or_init(|| self.run.clone());
    }

    /// Trains to the end. Before it returns, every actor still present has been told the outcome.
    pub async fn run(self) -> Result<Summary, LearnerError> {
        let run = self.run.clone();
        let outcome = self.train().await;
        match &outcome {
            // Nobody is told: the actors are stopping too, or will wait for another learner.
            Err(LearnerError::Stopped) => {}
            Err(error) => {
                run.fail(error);
                see_actors_off(&run).await;
            }
            Ok(_) => see_actors_off(&run).await,
        }
        if !run.settings.run.replay.keep {
            run.table.drop_everywhere().await;
        }
        outcome
    }

    async fn train(self) -> Result<Summary, LearnerError> {
        let Self { run, agent, folder, needs, mut evaluator, patience } = self;
        let (fetched, groups) = mpsc::channel(QUEUED_GROUPS);
        let (priorities, to_write_back) = mpsc::channel(QUEUED_GROUPS);
        let (evaluations, mut candidates) = mpsc::channel(QUEUED_EVALUATIONS);

        let threads = run.settings.threads();
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .thread_name(|index| format!("learner-{index}"))
            .build();
        let pool = pool.map_err(|error| LearnerError::Internal(error.to_string()))?;
        let mut trainer = Trainer::new(run.clone(), folder.clone(), agent);
        let training = on_thread(move || {
            pool.install(|| trainer.train(Queues { groups, priorities, evaluations })).map(|()| trainer)
        });

        let shared = (run.clone(), folder.clone());
        let evaluating = on_thread(move || {
            while let Some(candidate) = candidates.blocking_recv() {
                evaluate(&mut evaluator, &candidate, &shared.0, &shared.1)?;
            }
            Ok(evaluator)
        });
        let feeding = async {
            tokio::select! {
                fed = feeder::prefetch(&run, &needs, fetched) => Ok(fed),
                error = run.monitor(patience) => Ok(Err(error)),
                () = run.stop.cancelled() => Ok(Ok(())),
            }
        };

        let (trainer, evaluator, fed, ()) = tokio::join!(
            watched(&run, training),
            watched(&run, evaluating),
            watched(&run, feeding),
            feeder::write_back(&run, to_write_back)
        );
        // Whatever went wrong elsewhere, sound weights are kept.
        let trainer = trainer?.ok_or(LearnerError::Stopped)?;
        let last =
            Candidate { weights: trainer.snapshot(), env_steps: run.table.accepted(), updates: trainer.updates() };
        if last.updates > 0 || !run.stop.is_cancelled() {
            folder.save_policy(&run, last.weights.clone(), last.updates)?;
        }
        fed?;
        let mut evaluator = evaluator?.filter(|_| !run.stop.is_cancelled()).ok_or(LearnerError::Stopped)?;

        let (env_steps, updates, shared) = (last.env_steps, last.updates, (run.clone(), folder.clone()));
        if let Some(owed) = run.rules.updates_for(env_steps).filter(|&owed| updates < owed) {
            tracing::warn!(
                "only {updates} of {owed} updates were made: replay had no row with its whole look-ahead and frame stack"
            );
        }
        let evaluation = watched(&run, on_thread(move || evaluate(&mut evaluator, &last, &shared.0, &shared.1)));
        let evaluation = evaluation.await?.ok_or(LearnerError::Stopped)?;
        let shards: Vec<_> = run.table.status().into_iter().filter_map(|shard| shard.stats).collect();
        let summary = Summary {
            format: Summary::FORMAT,
            algo: run.settings.algo().to_owned(),
            env: run.settings.acting.env.clone(),
            seed: run.settings.acting.seed,
            env_steps,
            updates,
            train_seconds: trainer.train_time().as_secs_f64(),
            eval_return_mean: evaluation.mean(),
            eval_return_std: evaluation.deviation(),
            eval_episodes: evaluation.returns.len(),
            policy_lag_mean: run.roster.lock().all_lags.get(),
            replay_stored: shards.iter().map(|stats| stats.stored).collect(),
            replay_evicted: shards.iter().map(|stats| stats.evicted).collect(),
        };
        folder.save_summary(&summary)?;
        Ok(summary)
    }
}

fn table_spec(
    settings: &Settings,
    schema: &Schema,
    needs: &ReplayNeeds,
    shards: usize,
) -> Result<TableSpec, LearnerError> {
    let spec = TableSpec {
        name: format!("{:016x}", rand::random::<u64>()),
        schema: schema.clone(),
        capacity: settings.run.replay.capacity,
        shards,
        n_step: needs.n_step,
        gamma: needs.gamma,
        frame_stack: settings.acting.frame_stack,
        selector: needs.selector,
    };
    spec.check()?;
    let (rows, most) = (needs.draws * needs.rows_per_draw, spec.max_rows());
    require!(
        rows <= most,
        "a batch of {rows} rows of {} bytes does not fit in a message, which holds {most}; lower batch_size",
        spec.row_bytes()
    );
    Ok(spec)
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

async fn on_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, LearnerError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| LearnerError::Internal(error.to_string()))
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
