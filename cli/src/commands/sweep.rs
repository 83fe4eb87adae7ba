//! `covey sweep`: many runs, a few at a time, all in this process.

mod grid;
mod kubernetes;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use covey_learner::{Existing, RunPlan, Summary};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::access::{Calling, Keys};
use crate::failure::Failure;
use crate::one_process::OneProcess;
use crate::results::Keepers;
use crate::web::MetricsPort;
use crate::{progress, prometheus, terminal};
use grid::{Grid, PlannedRun};

const LOG_EVERY: Duration = Duration::from_secs(60);
const KEEPER_PATIENCE: Duration = Duration::from_secs(300);

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    grid: Grid,
    /// The folder that gets a run folder for each. Runs that are there already are resumed
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Runs at a time, which share the cores [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=64))]
    jobs: Option<u16>,
    /// Check the settings and list the runs, without starting any
    #[arg(long)]
    dry_run: bool,
    /// Print the runs as Kubernetes Jobs that use this image, without starting any
    #[arg(long, value_name = "IMAGE", conflicts_with_all = ["jobs", "dry_run"])]
    kubernetes: Option<String>,
    /// Give those Jobs one ReadWriteMany claim, in place of a claim each
    #[arg(long, requires = "kubernetes")]
    shared_claim: bool,
    /// Copy each run's results to this replay shard, where `covey fetch` finds them
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "kubernetes")]
    leave_results: Option<String>,
    #[command(flatten)]
    metrics: MetricsPort,
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    calling: Calling,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Waiting,
    Running,
    Done,
    Failed,
}

pub async fn run(options: Options, stop: CancellationToken) -> Result<(), Failure> {
    let runs = options.grid.runs()?;
    let out = &options.out;
    if let Some(image) = &options.kubernetes {
        return terminal::print(kubernetes::manifests(&runs, out, image, options.shared_claim)?);
    }
    let keeper =
        |address: &str| Keepers::new(&[address], &options.calling.credentials(&options.keys)?, KEEPER_PATIENCE);
    let keeper = options.leave_results.as_deref().map(keeper).transpose()?;
    // Every folder is checked before any run starts.
    let mut states = Vec::new();
    for PlannedRun { name, settings, .. } in &runs {
        let finished = RunPlan::new(settings.clone(), &out.join(name), Existing::ResumeIfAny)?.finished();
        states.push(if finished.is_some() { State::Done } else { State::Waiting });
        match finished {
            Some(summary) => terminal::print(format!("{name}: {}", super::describe_outcome(&summary)))?,
            None if options.dry_run => terminal::print(format!("{name}: to do"))?,
            None => {}
        }
    }
    if options.dry_run {
        return Ok(());
    }
    // An earlier try may have ended between finishing a run and leaving its results.
    if let Some(keeper) = &keeper {
        for (run, _) in runs.iter().zip(&states).filter(|(_, state)| **state == State::Done) {
            keeper.leave(&run.name, &out.join(&run.name), &stop).await?;
        }
    }
    let waiting: Vec<usize> = (0..runs.len()).filter(|&index| states[index] == State::Waiting).collect();
    let states = Arc::new(Mutex::new(states));
    options.metrics.open(&options.keys, metrics_pages(states.clone())).await?;

    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let jobs = options.jobs.map_or(cores.min(64), usize::from).min(waiting.len()).max(1);
    tracing::info!("{} of {} runs to do, {jobs} at a time, in {out:?}", waiting.len(), runs.len());
    let threads_per_run = (cores / jobs).max(1);
    let attempt = async |index: usize| {
        states.lock()[index] = State::Running;
        let name = &runs[index].name;
        let outcome = match (train(&runs[index], out, threads_per_run, &stop).await, &keeper) {
            (outcome, None) => outcome,
            (Ok(summary), Some(keeper)) => keeper.leave(name, &out.join(name), &stop).await.map(|()| summary),
            (Err(failure), Some(keeper)) => {
                keeper.leave_unfinished(name, &out.join(name), &stop).await;
                Err(failure)
            }
        };
        (index, outcome)
    };
    let started = waiting.into_iter().take_while(|_| !stop.is_cancelled());
    let mut outcomes = stream::iter(started).map(attempt).buffer_unordered(jobs);
    let mut failures = Vec::new();
    while let Some((index, outcome)) = outcomes.next().await {
        let name = &runs[index].name;
        states.lock()[index] = if outcome.is_ok() { State::Done } else { State::Failed };
        match outcome {
            Ok(summary) => terminal::print(format!("{name}: {}", super::describe_outcome(&summary)))?,
            Err(_) if stop.is_cancelled() => {}
            Err(failure) => {
                tracing::error!("{name}: {failure}");
                failures.push((name, failure));
            }
        }
    }

    let left = states.lock().iter().filter(|&&state| state != State::Done).count();
    // A failure that another try may cure sets the exit status, if there is one.
    match failures.into_iter().min_by_key(|(_, failure)| failure.is_bad_usage()) {
        Some((name, failure)) => {
            Err(failure.with_context(format!("{left} of {} runs are not done. {name}", runs.len())))
        }
        None if left > 0 => {
            Err(Failure::other(format!("stopped with {left} runs to go; the same command resumes them")))
        }
        None => {
            tracing::info!("to draw them: covey compare {out:?} --out FILE.html");
            Ok(())
        }
    }
}

/// Makes or resumes one run. `threads` applies unless the settings give a number.
async fn train(run: &PlannedRun, out: &Path, threads: usize, stop: &CancellationToken) -> Result<Summary, Failure> {
    let has_threads = run.settings.table()["threads"].as_integer() != Some(0);
    let settings = if has_threads { run.settings.clone() } else { run.settings.with("threads", threads as i64)? };
    let plan = RunPlan::new(settings, &out.join(&run.name), Existing::ResumeIfAny)?;
    let process = OneProcess::start(plan, stop).await?;
    let service = process.service();
    tracing::info!("{}: started", run.name);
    let log = async {
        loop {
            tokio::time::sleep(LOG_EVERY).await;
            tracing::info!("{}: {}", run.name, progress::line(&service.status()));
        }
    };
    tokio::select! {
        outcome = process.run() => outcome,
        never = log => never,
    }
}

fn metrics_pages(states: Arc<Mutex<Vec<State>>>) -> covey_proto::transport::Pages {
    let names =
        [(State::Waiting, "waiting"), (State::Running, "running"), (State::Done, "done"), (State::Failed, "failed")];
    prometheus::pages("sweep", move |scrape| {
        for (state, name) in names {
            let count = states.lock().iter().filter(|&&other| other == state).count();
            scrape.add("sweep_runs", "The sweep's runs.", &[("state", name)], count as f64);
        }
    })
}
