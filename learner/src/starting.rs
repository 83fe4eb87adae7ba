//! Getting a learner ready: its environment, its agent, replay and the run folder.

use std::sync::Arc;
use std::time::Duration;

use covey_actor::{Evaluator, open_environments};
use covey_agents::{Algorithm, Random, ReplayNeeds, Stream};
use covey_disk::FolderLock;
use covey_proto::{Invalid, Schema, TableSpec, require};
use covey_replay::{ReplayService, Shard, Table, check_fits};
use futures::future::join_all;
use tokio_util::sync::CancellationToken;

use crate::checkpoint::Position;
use crate::publisher::Publisher;
use crate::run::Run;
use crate::run_folder::{REPLAY, RunFolder, RunRecord};
use crate::trainer::Trainer;
use crate::wiring::on_thread;
use crate::{Existing, Learner, LearnerError, Opening, Settings};

/// Where a run's replay is.
pub enum Replay {
    /// In this process and, if `replay.disk` is set, in the run folder.
    InProcess,
    Shards(Vec<Shard>),
}

impl Learner {
    /// Checks the settings against the environment, waits up to `patience` for the shards, and
    /// only then changes the run folder. Cancelling `signal` ends the run in good order.
    pub async fn start(
        opening: Opening,
        replay: Replay,
        patience: Duration,
        signal: &CancellationToken,
    ) -> Result<Self, LearnerError> {
        let Opening { settings, path, lock, record: earlier, checkpoint } = opening;
        let (acting, stop) = (settings.acting.clone(), CancellationToken::new());
        let env_stop = stop.clone();
        let envs = signal.run_until_cancelled(on_thread(move || open_environments(&acting, &env_stop))).await;
        let envs = envs.ok_or_else(|| stopped(&stop))???;
        let algorithm = Algorithm::new(settings.table(), envs.schema())?;
        warn_about(&settings, &algorithm);

        let mut agent = algorithm.agent(Random::new(settings.acting.seed, Stream::Learner));
        let unfit = |error| Invalid(format!("the checkpoint in {path:?} does not fit this environment: {error}"));
        let resumed = checkpoint
            .map(|checkpoint| checkpoint.agent.restore(agent.as_mut()).map(|()| checkpoint.position))
            .transpose()
            .map_err(unfit)?;
        let record = earlier.clone().filter(|_| resumed.is_some()).unwrap_or_else(RunRecord::new);
        let needs = algorithm.replay_needs();
        let spec = table_spec(&record.run, &settings, envs.schema(), &needs)?;

        let open_folder = || {
            // If the folder is new, another process may have made it in the meantime.
            let locked = || {
                FolderLock::take(&path)
                    .map(drop)
                    .map_err(LearnerError::from)
                    .and_then(|()| Opening::new(settings.clone(), &path, Existing::Refuse))
            };
            let lock = lock.map_or_else(|| locked()?.lock.ok_or(LearnerError::Stopped), Ok)?;
            Ok::<_, LearnerError>(RunFolder::open(&path, lock, record.clone(), &settings, resumed.as_ref())?)
        };
        let open_table = async |shards| {
            let opened = async {
                match &resumed {
                    Some(position) => Table::reopen(spec.clone(), shards, &position.shards, patience).await,
                    None => Table::create(spec.clone(), shards, patience).await,
                }
            };
            Ok::<_, LearnerError>(signal.run_until_cancelled(opened).await.ok_or(LearnerError::Stopped)??)
        };
        let is_in_cluster = matches!(replay, Replay::Shards(_));
        let (folder, table) = match replay {
            Replay::InProcess => {
                check_fits(&spec, spec.capacity, 0)?;
                let folder = open_folder()?;
                let shards =
                    (0..spec.shards).map(|shard| local_shard(&settings, &folder, shard)).collect::<Result<_, _>>()?;
                (folder, open_table(shards).await?)
            }
            Replay::Shards(shards) => {
                if let Some(overwritten) = earlier.filter(|earlier| earlier.run != record.run) {
                    let request = || covey_proto::v1::DropTableRequest { table: overwritten.run.clone() };
                    join_all(shards.iter().map(|shard| shard.drop_table(request()))).await;
                }
                let table = open_table(shards).await?;
                match open_folder() {
                    Err(error) if resumed.is_none() => {
                        table.drop_everywhere().await;
                        return Err(error);
                    }
                    folder => (folder?, table),
                }
            }
        };

        let is_new = resumed.is_none();
        let position = resumed.unwrap_or_default();
        let publisher = Publisher::new(agent.snapshot().encode()?, record.starts.saturating_add(1), position.updates);
        let takes_cuts = settings.is_lockstep() && envs.state().is_some();
        let evaluator = Evaluator::new(envs, settings.acting.clone(), &algorithm, stop.clone());
        let run = Arc::new(Run::new(settings, folder, table, publisher, stop, takes_cuts));
        if !is_new {
            take_up(&run, &position, record.actors);
        }
        let mut trainer = Trainer::new(run.clone(), agent, &position);
        if is_new {
            trainer = on_thread(move || trainer.save().map(|()| trainer)).await??;
        }
        run.folder.update_record(|record| record.starts = run.publisher.version().start)?;
        Ok(Self { run, trainer, needs, evaluator, patience, is_in_cluster, signal: signal.clone() })
    }
}

fn stopped(stop: &CancellationToken) -> LearnerError {
    stop.cancel();
    LearnerError::Stopped
}

fn take_up(run: &Run, position: &Position, actors_so_far: u32) {
    let (env_steps, updates) = (run.table.accepted(), position.updates);
    run.pacer.change(|ratio| ratio.resume_at(updates));
    let cut = position
        .cut
        .as_ref()
        .filter(|cut| cut.env_steps == env_steps && run.table.status().iter().all(|shard| shard.lost == 0));
    run.roster.lock().resume(actors_so_far, cut);
    tracing::info!("resuming at {env_steps} steps and {updates} updates");
    if run.settings.is_lockstep() && cut.is_none() {
        tracing::warn!("the actors start new episodes, so from here on the run differs from an unbroken one");
    }
}

fn local_shard(settings: &Settings, folder: &RunFolder, shard: usize) -> Result<Shard, LearnerError> {
    let replay = settings.run.replay;
    let path = folder.path().join(REPLAY).join(shard.to_string());
    Ok(Shard::local(if replay.disk { ReplayService::on_disk(&path, replay.sync)? } else { Arc::default() }))
}

fn warn_about(settings: &Settings, algorithm: &Algorithm) {
    let (warmup, steps) = (settings.acting.warmup_steps, settings.run.steps);
    if warmup >= steps {
        tracing::warn!(
            "warmup_steps = {warmup} takes all {steps} steps, so nothing will be learned; raise --steps or lower \
             warmup_steps"
        );
    }
    if algorithm.emulates_bf16() {
        tracing::warn!(
            "this processor has no bf16 instructions, so precision = \"bf16\" is emulated and slower than f32"
        );
    }
}

fn table_spec(name: &str, settings: &Settings, schema: &Schema, needs: &ReplayNeeds) -> Result<TableSpec, Invalid> {
    let spec = TableSpec {
        name: name.to_owned(),
        schema: schema.clone(),
        capacity: settings.run.replay.capacity,
        shards: settings.run.shards,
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
