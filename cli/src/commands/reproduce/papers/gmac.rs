//! "GMAC: A Distributional Perspective on Actor-Critic Framework" (Nam, Kim and Park).
//!
//! The claim tested: energy distance keeps the spread of a two-peaked return, and Huber's quantile loss shrinks it.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::measures::variance;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::settings::ON_POLICY_CHAIN;
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("mixture, energy distance", ""),
        ("quantiles, energy distance", "critic={kind='quantiles',atoms=15,loss='energy'}"),
        ("quantiles, Huber", "critic={kind='quantiles',atoms=15}"),
    ];
    let common = format!(
        "algo=gmac env=covey/FiveStateChain-v0 {ON_POLICY_CHAIN} steps=160000 envs=32 rollout.steps=160 gamma=1 lambda=0 \
         learning_rate=0.01 optimizer.final_rate_share=0 critic={{shares_trunk=false,particles=32}}"
    );
    let std_devs = runner.compare(&common, arms, |settings| {
        let probe = runner.train_critics(settings)?;
        Ok(variance(&probe, 0).sqrt())
    })?;
    Ok(vec![Finding::new(
        "Energy distance keeps the spread of a two-peaked return, and Huber's quantile loss shrinks it.",
        "the deviation predicted at the start of the five-state chain, which is truly 1.005",
        std_devs.arms(|&std_dev| std_dev),
        |[mixture, _, huber]| (mixture.mean() - 1.005).abs() < 0.1 && mixture.is_above(huber) && huber.mean() < 0.5,
    )])
}
