//! Getting a learner ready: its environment, its agent, its dataset, replay and the run folder.

use std::sync::Arc;
use std::time::Duration;

use covey_actor::{Environments, Evaluator, GOAL_FIELDS, GoalJudge, open_environments};
use covey_agents::{Algorithm, DeviceName, Random, ReplayNeeds, Stream, speed};
use covey_proto::{Hindsight, Invalid, Schema, TableSpec, require, v1};
use covey_replay::{ReplayService, Shard, Table, check_fits, drop_table};
use tokio_util::sync::CancellationToken;

use crate::error::LearnerError;
use crate::learner::Learner;
use crate::learner::dataset::Dataset;
use crate::learner::plan::Opening;
use crate::run::Run;
use crate::run::publisher::Publisher;
use crate::run_folder::REPLAY;
use crate::run_folder::checkpoint::{Checkpoint, Position};
use crate::run_folder::folder::RunFolder;
use crate::run_folder::record::RunRecord;
use crate::settings::Settings;
use crate::training::blocking::on_thread;
use crate::training::trainer::Trainer;

/// Where a run's replay is.
pub enum Replay {
    /// In this process and, if `replay.disk` is set, in the run folder.
    InProcess,
    Shards(Vec<Shard>),
}

impl Learner {
    /// Checks the settings against the environment and the dataset, waits up to `patience` for the
    /// shards, and only then changes the run folder. Cancelling `signal` ends the run in good order.
    pub async fn start(
        mut opening: Opening,
        replay: Replay,
        patience: Duration,
        signal: &CancellationToken,
    ) -> Result<Self, LearnerError> {
        let settings = opening.settings.clone();
        let stop = CancellationToken::new();
        let (schema, envs) = unless(signal, open_spaces(&settings, &stop)).await.inspect_err(|_| stop.cancel())?;
        let mut algorithm = Algorithm::new(settings.table(), &schema)?;
        let device = algorithm.learn_on(settings.run.device)?;
        announce(&settings, &algorithm, device);

        let mut agent = algorithm.agent(Random::new(settings.acting.seed, Stream::Learner));
        let unfit =
            |error| Invalid(format!("the checkpoint in {:?} does not fit this environment: {error}", opening.path));
        let restore = |checkpoint: Checkpoint| checkpoint.agent.restore(agent.as_mut()).map(|()| checkpoint.position);
        let resumed = opening.checkpoint.take().map(restore).transpose().map_err(unfit)?;
        let record = opening.record.clone().filter(|_| resumed.is_some()).unwrap_or_else(RunRecord::new);
        let spec = table_spec(&record.run, &settings, &algorithm.recorded(&schema)?, &algorithm.replay_needs())?;
        let judge = unless(signal, open_judge(&settings, &spec, &stop)).await.inspect_err(|_| stop.cancel())?;
        let dataset = if resumed.is_none() { unless(signal, read_dataset(&settings, &spec)).await? } else { None };

        let is_in_cluster = matches!(replay, Replay::Shards(_));
        let (folder, table) =
            unless(signal, open_stores(&mut opening, replay, (&record, spec), resumed.as_ref(), patience)).await?;
        let loaded = unless(signal, preload(&settings, dataset, &table, patience)).await?;

        let is_new = resumed.is_none();
        let mut position = resumed.unwrap_or_default();
        position.dataset_steps += loaded;
        let publisher = Publisher::new(agent.weights()().encode()?, record.starts.saturating_add(1), position.updates);
        let takes_cuts =
            settings.is_lockstep() && settings.actors() > 0 && envs.as_ref().is_some_and(|envs| envs.state().is_some());
        let evaluator = envs.map(|envs| Evaluator::new(envs, settings.acting.clone(), &algorithm, stop.clone()));
        let run = Arc::new(Run::new(settings, folder, (table, &position), publisher, stop, takes_cuts));
        if !is_new {
            take_up(&run, &position, record.actors);
        }
        let mut trainer = Trainer::new(run.clone(), algorithm.clone(), agent, &position);
        if is_new || loaded > 0 {
            trainer = on_thread(move || trainer.save().map(|()| trainer)).await??;
        }
        run.folder.update_record(|record| record.starts = run.publisher.version().start)?;
        Ok(Self { run, trainer, algorithm, evaluator, judge, patience, is_in_cluster, signal: signal.clone() })
    }
}

async fn unless<T>(
    signal: &CancellationToken,
    work: impl Future<Output = Result<T, LearnerError>>,
) -> Result<T, LearnerError> {
    signal.run_until_cancelled(work).await.ok_or(LearnerError::Stopped)?
}

async fn open_spaces(
    settings: &Settings,
    stop: &CancellationToken,
) -> Result<(Schema, Option<Box<dyn Environments>>), LearnerError> {
    if let Some(declared) = &settings.spaces {
        return Ok((declared.clone(), None));
    }
    let acting = settings.acting.clone();
    let stop = stop.clone();
    let envs = on_thread(move || open_environments(&acting, &stop)).await??;
    Ok((envs.schema().clone(), Some(envs)))
}

async fn open_judge(
    settings: &Settings,
    spec: &TableSpec,
    stop: &CancellationToken,
) -> Result<Option<GoalJudge>, LearnerError> {
    let acting = settings.acting.clone();
    let hindsight = spec.hindsight;
    let stop = stop.clone();
    Ok(on_thread(move || hindsight.map(|goals| GoalJudge::open(&acting, goals, &stop)).transpose()).await??)
}

async fn read_dataset(settings: &Settings, spec: &TableSpec) -> Result<Option<Dataset>, LearnerError> {
    let settings = settings.clone();
    let spec = spec.clone();
    Ok(on_thread(move || settings.has_dataset().then(|| Dataset::read(&settings, &spec)).transpose()).await??)
}

/// Loads the dataset's part into every shard that is empty: all of a new run's, or one that has lost its steps.
async fn preload(
    settings: &Settings,
    read: Option<Dataset>,
    table: &Table,
    patience: Duration,
) -> Result<u64, LearnerError> {
    let is_empty =
        |shard: &v1::ShardStatus| shard.reachable && shard.stats.as_ref().is_some_and(|stats| stats.accepted == 0);
    let empty: Vec<usize> =
        table.status().iter().enumerate().filter(|(_, shard)| is_empty(shard)).map(|(index, _)| index).collect();
    let dataset = if read.is_some() || empty.is_empty() { read } else { read_dataset(settings, table.spec()).await? };
    match dataset {
        Some(dataset) => Ok(dataset.load(table, &empty, patience).await?),
        None => Ok(0),
    }
}

/// Opens the run folder and the table, whichever is likelier to be refused first.
async fn open_stores(
    opening: &mut Opening,
    replay: Replay,
    (record, spec): (&RunRecord, TableSpec),
    resumed: Option<&Position>,
    patience: Duration,
) -> Result<(RunFolder, Table), LearnerError> {
    let open_folder = |opening: &mut Opening| {
        let lock = opening.claim()?;
        Ok::<_, LearnerError>(RunFolder::open(&opening.path, lock, record.clone(), &opening.settings, resumed)?)
    };
    let open_table = async |shards| match resumed {
        Some(position) => Table::reopen(spec.clone(), shards, &position.shards, patience).await,
        None => Table::create(spec.clone(), shards, patience).await,
    };
    let Replay::Shards(shards) = replay else {
        check_fits(&spec, spec.capacity, 0)?;
        let folder = open_folder(opening)?;
        let shards =
            (0..spec.shards).map(|shard| local_shard(&opening.settings, &folder, shard)).collect::<Result<_, _>>()?;
        return Ok((folder, open_table(shards).await?));
    };
    if let Some(overwritten) = opening.record.as_ref().filter(|earlier| earlier.run != record.run) {
        drop_table(&overwritten.run, &shards).await;
    }
    let table = open_table(shards).await?;
    let folder = open_folder(opening);
    if folder.is_err() && resumed.is_none() {
        drop_table(&record.run, table.shards()).await;
    }
    Ok((folder?, table))
}

fn take_up(run: &Run, position: &Position, actors_so_far: u32) {
    let env_steps = run.env_steps();
    let updates = position.updates;
    run.pacer.change(|ratio| ratio.resume_at(updates, position.waived_updates));
    let is_whole = run.rules.rounds.is_some() || run.table.status().iter().all(|shard| shard.lost == 0);
    let cut = position.cut.as_ref().filter(|cut| cut.env_steps == env_steps && is_whole);
    run.roster.lock().resume(actors_so_far, cut);
    tracing::info!("resuming at {env_steps} steps and {updates} updates");
    if run.settings.is_lockstep() && run.settings.actors() > 0 && cut.is_none() {
        tracing::warn!("the actors start new episodes, so from here on the run differs from an unbroken one");
    }
}

fn local_shard(settings: &Settings, folder: &RunFolder, shard: usize) -> Result<Shard, LearnerError> {
    let replay = settings.run.replay;
    let path = folder.path().join(REPLAY).join(shard.to_string());
    Ok(Shard::local(if replay.disk { ReplayService::on_disk(&path, replay.sync)? } else { Arc::default() }))
}

fn announce(settings: &Settings, algorithm: &Algorithm, device: DeviceName) {
    let threads = settings.threads();
    tracing::info!("computing on {device} with {threads} thread{}", if threads > 1 { "s" } else { "" });
    let warmup = settings.acting.warmup_steps;
    let steps = settings.run.steps;
    if warmup >= steps && !settings.is_offline() {
        tracing::warn!(
            "warmup_steps = {warmup} takes all {steps} steps, so nothing will be learned; raise --steps or lower \
             warmup_steps"
        );
    }
    if algorithm.asks_for_bf16() && device != DeviceName::Cpu {
        tracing::warn!("precision = \"bf16\" is for the cpu device only; {device} computes in f32");
    } else if algorithm.asks_for_bf16() && !speed::has_native_bf16() {
        tracing::warn!(
            "this processor has no bf16 instructions, so precision = \"bf16\" is emulated and slower than f32"
        );
    }
}

fn table_spec(name: &str, settings: &Settings, schema: &Schema, needs: &ReplayNeeds) -> Result<TableSpec, Invalid> {
    let share = settings.run.replay.hindsight;
    // One actor may send a whole round to one shard, while earlier ones still wait there.
    let of_steps = settings.rounds.filter(|rounds| rounds.max_episode_steps.is_none());
    let for_rounds = of_steps.map(|rounds| (rounds.quota.max(64) * (rounds.max_lag + 2)) * settings.run.shards as u64);
    let spec = TableSpec {
        name: name.to_owned(),
        schema: schema.clone(),
        capacity: for_rounds.unwrap_or(settings.run.replay.capacity),
        shards: settings.run.shards,
        n_step: needs.n_step,
        gamma: needs.gamma,
        frame_stack: settings.acting.frame_stack,
        selector: needs.selector,
        hindsight: (share > 0.0).then(|| Hindsight::new(schema, GOAL_FIELDS, share)).transpose()?,
    };
    spec.check()?;
    let rows = needs.draws * needs.rows_per_draw;
    let most = spec.max_rows();
    require!(
        rows <= most || settings.rounds.is_some(),
        "a batch of {rows} rows of {} bytes does not fit in a message, which holds {most}; lower batch_size",
        spec.row_bytes()
    );
    Ok(spec)
}
