//! Times `covey train` with each preset's own sizes, on environments that cost next to nothing.

use std::time::{Duration, Instant};

use clap::Args;
use covey_actor::NOISE_ENV;
use covey_agents::{ActionKind, Preset, speed};
use covey_learner::{Existing, LearnerService, Opening, Settings};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::one_process::OneProcess;
use crate::run_options::settings_from_words;
use crate::scratch::scratch_folder;
use crate::terminal;

/// Left out of the timing, while caches and buffers settle.
const SETTLE: Duration = Duration::from_millis(500);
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
        let before = speed::peak_flops(threads, PEAK_TIME);
        let (updates, flops) = time_run(settings, time, stop).await?;
        let gflops = flops / 1e9;
        let peak = (before + speed::peak_flops(threads, PEAK_TIME)) / 2e9;
        terminal::print(match json {
            true => json!({ "algo": algo, "env": env, "threads": threads, "updates_per_second": updates, "gflops": gflops, "peak_gflops": peak }).to_string(),
            false => format!("{algo:<15}{env:<20}{updates:>10.0}{gflops:>10.1}{peak:>10.1}{:>7.0}%", 100.0 * gflops / peak),
        })?;
    }
    Ok(())
}

fn settings(preset: &Preset, changes: &[String]) -> Result<Settings, Failure> {
    let env = match preset.actions() {
        _ if preset.is_tabular() => "covey/WindyGrid-v0",
        [ActionKind::Discrete, ..] => "CartPole-v1",
        _ => NOISE_ENV,
    };
    let algo = format!("algo={}", preset.name);
    let env = format!("env={env}");
    let warmup = if preset.is_on_policy() { "warmup_steps=0" } else { "warmup_steps=1000" };
    let fixed = [&algo, &env, "steps=1e9", warmup, "eval.every=0", "checkpoint.every=0"];
    settings_from_words(fixed.into_iter().chain(changes.iter().map(String::as_str)))
}

/// Updates, and operations of matrix products, per second.
async fn time_run(settings: Settings, time: Duration, stop: &CancellationToken) -> Result<(f64, f64), Failure> {
    let folder = scratch_folder()?;
    let stop = stop.child_token();
    let process = OneProcess::start(Opening::new(settings, folder.path(), Existing::Refuse)?, &stop).await?;
    let service = process.service();
    let mut running = std::pin::pin!(process.run());
    let rates = tokio::select! {
        ended = &mut running => return Err(ended.err().unwrap_or_else(|| Failure::usage("the run ended before it was timed; raise steps"))),
        rates = measure(&service, time) => rates,
    };
    stop.cancel();
    // It ends by saying that it was stopped.
    let _ = running.await;
    Ok(rates)
}

async fn measure(learner: &LearnerService, time: Duration) -> (f64, f64) {
    while learner.status().updates == 0 {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    tokio::time::sleep(SETTLE).await;
    let started = Instant::now();
    let updates = learner.status().updates;
    let flops = speed::product_flops();
    tokio::time::sleep(time).await;
    let per_second = |count: u64| count as f64 / started.elapsed().as_secs_f64();
    (per_second(learner.status().updates - updates), per_second(speed::product_flops() - flops))
}
