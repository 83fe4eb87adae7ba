//! Times `covey train` with each preset's own sizes, on environments that cost next to nothing.

use std::time::{Duration, Instant};

use clap::Args;
use covey_actor::NOISE_ENV;
use covey_agents::{ActionKind, Preset, speed};
use covey_learner::{Existing, LearnerService, RunPlan, Settings};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::one_process::OneProcess;
use crate::run_options::settings_from_words;
use crate::scratch::scratch_folder;
use crate::terminal;

/// This much of a run is left out of the timing, while caches and buffers settle.
const SETTLE: Duration = Duration::from_millis(500);
/// How long each measurement of the machine's peak takes.
const PEAK_TIME: Duration = Duration::from_millis(300);

#[derive(Args)]
pub struct Options {
    /// Time only this algorithm; may be repeated
    #[arg(long, value_name = "NAME")]
    algo: Vec<String>,
    /// A setting for every case; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

struct Throughput {
    updates_per_second: f64,
    /// The floating-point operations of matrix products, per second.
    flops: f64,
}

pub async fn run(options: &Options, time: Duration, json: bool, stop: &CancellationToken) -> Result<(), Failure> {
    let chosen = options.algo.iter().map(|name| Preset::named(name)).collect::<Result<Vec<_>, _>>()?;
    let presets = if chosen.is_empty() { Preset::all().collect() } else { chosen };
    let cases = presets.iter().map(|preset| settings(preset, &options.set)).collect::<Result<Vec<_>, _>>()?;
    if !json {
        terminal::print(format!("{} kernels, {} threads", speed::instruction_set(), cases[0].threads()))?;
        terminal::print(format!(
            "{:<15}{:<20}{:>10}{:>10}{:>10}{:>8}",
            "algorithm", "environment", "updates/s", "GFLOP/s", "f32 peak", "share"
        ))?;
    }
    for settings in cases {
        let algo = settings.algo().to_owned();
        let env = settings.acting().env.clone();
        let threads = settings.threads();
        // The peak wanders on shared machines, so it is measured on both sides of each case.
        let peak_before = speed::peak_flops(threads, PEAK_TIME);
        let Throughput { updates_per_second, flops } = time_run(settings, time, stop).await?;
        let peak_after = speed::peak_flops(threads, PEAK_TIME);
        let gflops = flops / 1e9;
        let peak_gflops = (peak_before + peak_after) / 2e9;
        if json {
            terminal::print(json!({
                "algo": algo,
                "env": env,
                "threads": threads,
                "updates_per_second": updates_per_second,
                "gflops": gflops,
                "peak_gflops": peak_gflops,
            }))?;
        } else {
            let percent = 100.0 * gflops / peak_gflops;
            terminal::print(format!(
                "{algo:<15}{env:<20}{updates_per_second:>10.1}{gflops:>10.1}{peak_gflops:>10.1}{percent:>7.0}%"
            ))?;
        }
    }
    Ok(())
}

fn settings(preset: &Preset, changes: &[String]) -> Result<Settings, Failure> {
    let env = if preset.is_tabular() {
        "covey/WindyGrid-v0"
    } else if matches!(preset.actions(), [ActionKind::Discrete, ..]) {
        "CartPole-v1"
    } else {
        NOISE_ENV
    };
    let algo = format!("algo={}", preset.name);
    let env = format!("env={env}");
    let warmup = if preset.is_on_policy() { "warmup_steps=0" } else { "warmup_steps=1000" };
    let fixed = [&algo, &env, "adapt=false", "steps=1e9", warmup, "eval.every=0", "checkpoint.every=0"];
    settings_from_words(fixed.into_iter().chain(changes.iter().map(String::as_str)))
}

/// Starts a run, measures it for `time`, and stops it.
async fn time_run(settings: Settings, time: Duration, stop: &CancellationToken) -> Result<Throughput, Failure> {
    let folder = scratch_folder()?;
    let stop = stop.child_token();
    let process = OneProcess::start(RunPlan::new(settings, folder.path(), Existing::Refuse)?, &stop).await?;
    let service = process.service();
    let mut running = std::pin::pin!(process.run());
    let throughput = tokio::select! {
        ended = &mut running => {
            ended?;
            return Err(Failure::usage("the run ended before it was timed; raise steps"));
        }
        throughput = measure(&service, time) => throughput,
    };
    stop.cancel();
    // The run ends by saying that it was stopped.
    let _ = running.await;
    Ok(throughput)
}

async fn measure(learner: &LearnerService, time: Duration) -> Throughput {
    while learner.status().updates == 0 {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    tokio::time::sleep(SETTLE).await;
    let started = Instant::now();
    let updates_before = learner.status().updates;
    let operations_before = speed::product_flops();
    tokio::time::sleep(time).await;
    let per_second = |count: u64| count as f64 / started.elapsed().as_secs_f64();
    Throughput {
        updates_per_second: per_second(learner.status().updates - updates_before),
        flops: per_second(speed::product_flops() - operations_before),
    }
}
