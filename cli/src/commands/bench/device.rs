//! `covey bench device`: a GPU beside the CPU. It checks that they agree, counts what an update costs, and times both.

use std::time::Duration;

use clap::Args;
use covey_agents::costs::{Meter, UpdateCost};
use covey_agents::{DeviceName, Preset};
use covey_learner::Settings;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::agreement;
use super::timed_run::{settings, time_run, until_updates, watch_run};
use crate::failure::Failure;
use crate::terminal;

const DEFAULT_ALGORITHMS: [&str; 5] = ["sac", "redq", "aqe", "bac", "meanq"];
/// The first updates upload constants and lay the weights out, so they are not counted.
const SKIPPED_UPDATES: usize = 2;

#[derive(Args)]
pub struct Options {
    /// The device to compare with the CPU
    #[arg(long, env = "COVEY_DEVICE", default_value = "auto")]
    device: DeviceName,
    /// An algorithm to compare, in place of sac, redq, aqe, bac and meanq; may be repeated
    #[arg(long, value_name = "NAME")]
    algo: Vec<String>,
    /// A setting for every case; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

pub async fn run(options: &Options, time: Duration, json: bool, stop: &CancellationToken) -> Result<(), Failure> {
    let names =
        if options.algo.is_empty() { DEFAULT_ALGORITHMS.map(String::from).to_vec() } else { options.algo.clone() };
    let presets = names.iter().map(|name| Preset::named(name)).collect::<Result<Vec<_>, _>>()?;
    let device = options.device.checked()?;
    if device == DeviceName::Cpu {
        return Err(Failure::usage(
            "there is no GPU to compare with the CPU; to learn why one is not found, name it: --device libtorch-cuda:0, \
             --device cuda:0 or --device wgpu",
        ));
    }
    if !json {
        terminal::print(format!(
            "{device} beside the CPU; launches, other bytes and waits are the most in any one update"
        ))?;
        terminal::print(format!(
            "{:<15}{:>11}{:>10}{:>7}{:>13}{:>13}{:>7}{:>11}{:>12}{:>8}",
            "algorithm",
            "difference",
            "launches",
            "views",
            "batch bytes",
            "other bytes",
            "waits",
            "updates/s",
            "on the CPU",
            "ratio"
        ))?;
    }

    let tolerance = agreement::tolerance(device);
    let mut disagreeing = Vec::new();
    for preset in &presets {
        let algo = preset.name;
        let on = |device: DeviceName| settings(preset, &[&options.set[..], &[format!("device={device}")]].concat());
        let difference = agreement::difference(preset, &options.set, device, stop).await?;
        if difference > tolerance || difference.is_nan() {
            disagreeing.push(algo);
        }
        let costs = count_costs(on(device)?, stop).await?;
        let UpdateCost { launches, views, batch_bytes, other_bytes, waits } = summary_of(&costs);
        let rate = time_run(on(device)?, time, stop).await?.updates_per_second;
        let cpu_rate = time_run(on(DeviceName::Cpu)?, time, stop).await?.updates_per_second;
        if json {
            terminal::print(json!({
                "algo": algo,
                "device": device.to_string(),
                "difference": difference,
                "launches": launches,
                "views": views,
                "batch_bytes": batch_bytes,
                "other_bytes": other_bytes,
                "waits": waits,
                "updates_per_second": rate,
                "cpu_updates_per_second": cpu_rate,
            }))?;
        } else {
            let ratio = rate / cpu_rate;
            terminal::print(format!(
                "{algo:<15}{difference:>11.1e}{launches:>10}{views:>7}{batch_bytes:>13}{other_bytes:>13}{waits:>7}\
                 {rate:>11.1}{cpu_rate:>12.1}{ratio:>7.2}x"
            ))?;
        }
    }
    if disagreeing.is_empty() {
        return Ok(());
    }
    Err(Failure::other(format!(
        "{device} differs from the CPU by more than {tolerance} for {}; do not train on it",
        disagreeing.join(", ")
    )))
}

/// The cost of each update of a short run. It is long enough to hold an update of a policy that is delayed.
async fn count_costs(settings: Settings, stop: &CancellationToken) -> Result<Vec<UpdateCost>, Failure> {
    let updates = SKIPPED_UPDATES + 2 + settings.number("utd").unwrap_or(1.0).ceil() as usize;
    let meter = Meter::start();
    watch_run(settings, stop, async |learner| until_updates(learner, updates as u64).await).await?;
    Ok(meter.updates())
}

/// The highest of each count.
fn summary_of(costs: &[UpdateCost]) -> UpdateCost {
    let highest = |count: fn(&UpdateCost) -> usize| costs.iter().skip(SKIPPED_UPDATES).map(count).max().unwrap_or(0);
    UpdateCost {
        launches: highest(|cost| cost.launches),
        views: highest(|cost| cost.views),
        batch_bytes: highest(|cost| cost.batch_bytes),
        other_bytes: highest(|cost| cost.other_bytes),
        waits: highest(|cost| cost.waits),
    }
}
