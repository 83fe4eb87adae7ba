//! Times real `covey replay` processes from the Rust client, over loopback gRPC.

use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::{Args, value_parser};
use covey_agents::{Random, Stream};
use covey_proto::{Dtype, Ending, Field, Schema, Segment, Selector, TableSpec, v1};
use covey_replay::{Sampler, Shard, Table, Writer};
use serde_json::json;
use tokio::task::JoinSet;

use super::server::Server;
use crate::failure::Failure;
use crate::scratch::scratch_folder;
use crate::terminal;

const BATCH_SIZE: u32 = 256;
/// This is about as many batches as the learner fetches in one request.
const BATCHES_PER_CALL: usize = 16;
/// The number of samplers that run at once, each with one call in flight.
const SAMPLERS: u64 = 4;
const EPISODE_STEPS: u64 = 1024;
/// A message is what an actor with this many environments sends after this many steps of each.
const ENVS: u64 = 64;
const SEGMENT_STEPS: u64 = 64;
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Args)]
pub struct Options {
    /// Steps to store
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(10_000..=1 << 31))]
    rows: u64,
    /// Shard processes
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..=64))]
    shards: u8,
    /// Store Atari's frames, stacked by four, in place of 17 + 6 floats
    #[arg(long)]
    atari: bool,
    /// Give the shards data folders, and time their return from `kill -9` too
    #[arg(long)]
    disk: bool,
}

/// What was measured for one selector.
struct Measurements {
    inserts_per_second: f64,
    /// Sampled rows per second, with one batch in each call.
    rows_per_second_single: f64,
    /// Sampled rows per second, with [`BATCHES_PER_CALL`] batches in each call.
    rows_per_second: f64,
    /// The growth of the shards' resident memory, if the system tells it.
    bytes_per_step: Option<f64>,
    /// The time that killed shards took to load their data folders, if they have any.
    reload_seconds: Option<f64>,
}

pub async fn run(options: &Options, time: Duration, json: bool) -> Result<(), Failure> {
    if !json {
        terminal::print(format!(
            "{} steps on {} shards; sampled rows per second, in batches of {BATCH_SIZE}",
            options.rows, options.shards
        ))?;
        terminal::print(format!(
            "{:<13}{:>12}{:>16}{:>18}{:>12}{:>6}",
            "selector", "inserts/s", "1 batch a call", "16 batches a call", "bytes/step", "raw"
        ))?;
    }
    let prioritized = Selector::Prioritized { channels: 1, exponent: 0.6 };
    for (name, selector) in [("uniform", Selector::Uniform), ("prioritized", prioritized)] {
        let spec = spec(options, selector)?;
        let raw_bytes: usize =
            spec.schema.observation().iter().chain(&spec.schema.step_fields()).map(Field::row_bytes).sum();
        let measured = measure(options, &spec, time).await?;
        if json {
            terminal::print(json!({
                "selector": name,
                "rows": options.rows,
                "shards": options.shards,
                "inserts_per_second": measured.inserts_per_second,
                "rows_per_second_single": measured.rows_per_second_single,
                "rows_per_second": measured.rows_per_second,
                "bytes_per_step": measured.bytes_per_step,
                "raw_bytes_per_step": raw_bytes,
                "reload_seconds": measured.reload_seconds,
            }))?;
        } else {
            let bytes = measured.bytes_per_step.map_or("unknown".into(), |bytes| format!("{bytes:.0}"));
            let reload = measured.reload_seconds.map(|seconds| format!("   back from disk in {seconds:.2} s"));
            terminal::print(format!(
                "{name:<13}{:>12.0}{:>16.0}{:>18.0}{bytes:>12}{raw_bytes:>6}{}",
                measured.inserts_per_second,
                measured.rows_per_second_single,
                measured.rows_per_second,
                reload.unwrap_or_default()
            ))?;
        }
    }
    Ok(())
}

async fn measure(options: &Options, spec: &TableSpec, time: Duration) -> Result<Measurements, Failure> {
    let scratch = scratch_folder()?;
    let arguments = |shard: u8| if options.disk { format!("replay --data {shard}") } else { "replay".into() };
    let start_all =
        || (0..options.shards).map(|shard| Server::start(&arguments(shard), &scratch)).collect::<Result<Vec<_>, _>>();
    let processes = start_all()?;
    let shards = processes
        .iter()
        .map(|process| Shard::remote(&process.address, &Default::default()))
        .collect::<Result<Vec<_>, _>>()?;
    let memory = || processes.iter().map(Server::resident_bytes).sum::<Option<f64>>();

    let table = Arc::new(Table::create(spec.clone(), shards.clone(), PATIENCE).await.map_err(Failure::other)?);
    let memory_when_empty = memory();
    let inserts_per_second = fill(Writer::new(spec.clone(), shards, 0, PATIENCE), spec).await?;
    let bytes_per_step = memory().zip(memory_when_empty).map(|(full, empty)| (full - empty) / options.rows as f64);
    table.refresh().await;
    let rows_per_second_single = sample(&table, 1, time).await?;
    let rows_per_second = sample(&table, BATCHES_PER_CALL, time).await?;

    drop(processes);
    let killed = Instant::now();
    let mut reload_seconds = None;
    if options.disk {
        let _restarted = start_all()?;
        reload_seconds = Some(killed.elapsed().as_secs_f64());
    }
    Ok(Measurements { inserts_per_second, rows_per_second_single, rows_per_second, bytes_per_step, reload_seconds })
}

fn spec(options: &Options, selector: Selector) -> Result<TableSpec, Failure> {
    let schema = if options.atari {
        let frame = Field::new("observation", Dtype::Uint8, &[84, 84]);
        Schema::new(vec![frame], Field::discrete("action", 6), Vec::new())?
    } else {
        let observation = Field::new("observation", Dtype::Float32, &[17]);
        Schema::new(vec![observation], Field::bounded("action", &[-1.0; 6], &[1.0; 6]), Vec::new())?
    };
    let frame_stack = if options.atari { 4 } else { 1 };
    Ok(TableSpec {
        hindsight: None,
        name: "bench".into(),
        schema,
        capacity: options.rows,
        shards: options.shards.into(),
        n_step: 1,
        gamma: 0.99,
        frame_stack,
        selector,
    })
}

/// Writes as many steps as the table holds, and gives the steps per second.
async fn fill(mut writer: Writer, spec: &TableSpec) -> Result<f64, Failure> {
    let observation = vec![1; spec.schema.observation()[0].row_bytes()];
    let action = vec![0; spec.schema.action().row_bytes()];
    let mut pattern = Segment::starting_at(0, 0, &[&observation]);
    for _ in 0..SEGMENT_STEPS {
        pattern.push(&[&action, &1f32.to_le_bytes()], &[&observation]);
    }

    let started = Instant::now();
    while writer.steps_acknowledged() < spec.capacity {
        let steps_per_env = writer.steps_acknowledged() / ENVS;
        let segment = |env| {
            let mut segment = pattern.clone();
            segment.header.episode = steps_per_env / EPISODE_STEPS * ENVS + env;
            segment.header.first_step = steps_per_env % EPISODE_STEPS;
            if (steps_per_env + SEGMENT_STEPS).is_multiple_of(EPISODE_STEPS) {
                segment.header.ending = Ending::Truncated;
            }
            segment
        };
        writer.write((0..ENVS).map(segment).collect()).await.map_err(Failure::other)?;
    }
    Ok(writer.steps_acknowledged() as f64 / started.elapsed().as_secs_f64())
}

/// The rows per second that all samplers get together, with this many batches in each call.
async fn sample(table: &Arc<Table>, batches: usize, time: Duration) -> Result<f64, Failure> {
    let samplers: JoinSet<_> = (0..SAMPLERS).map(|seed| one_sampler(table.clone(), seed, batches, time)).collect();
    samplers.join_all().await.into_iter().sum()
}

/// The rows per second of one sampler. As in the learner, one call's priorities go back while the next is sampled.
async fn one_sampler(table: Arc<Table>, seed: u64, batches: usize, time: Duration) -> Result<f64, Failure> {
    let draws = vec![v1::Draw { channel: 0, rows: BATCH_SIZE }; batches];
    let mut sampler = Sampler::new(table.clone(), seed);
    let mut random = Random::new(seed, Stream::Sampler);
    let started = Instant::now();
    let mut rows = 0;
    let mut priorities = None;
    while started.elapsed() < time {
        let write_back = async {
            if let Some(update) = priorities.take() {
                table.update_priorities(&[update]).await;
            }
        };
        let (batch, ()) = tokio::join!(sampler.sample(&draws, 0.4), write_back);
        let batch = batch.map_err(Failure::other)?.ok_or_else(|| Failure::other("a shard stopped answering"))?;
        rows += batch.rows();
        priorities = batch.weights.is_some().then(|| {
            let priorities = (0..batch.rows()).map(|_| random.uniform(0.0, 2.0) as f32).collect();
            v1::PriorityUpdate { channel: 0, keys: batch.keys(), priorities, ..Default::default() }
        });
    }
    Ok(rows as f64 / started.elapsed().as_secs_f64())
}
