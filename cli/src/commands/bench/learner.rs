//! Times `covey train` with each preset's own sizes, on environments that cost next to nothing.

use std::time::Duration;

use clap::Args;
use covey_agents::{Preset, speed};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::timed_run::{Throughput, settings, time_run};
use crate::failure::Failure;
use crate::terminal;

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
