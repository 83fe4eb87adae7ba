//! "GMAC: A Distributional Perspective on Actor-Critic Framework" (Nam, Kim and Park).
//!
//! The claim tested: energy distance keeps the spread of a two-peaked return, and Huber's quantile loss shrinks it.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::measures::variance;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::settings::ON_POLICY_CHAIN;
use crate::commands::reproduce::verdict::Needs::{Above, Near};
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
    let measure = "the standard deviation predicted at the start of the five-state chain, which is truly 1.005";
    let [mixture, energy, huber] = std_devs.arms(measure, |&std_dev| std_dev);
    let within_a_tenth = Near { target: 1.005, margin: 0.1 };
    Ok(vec![
        Finding::of_value("A mixture fitted by energy distance keeps a return's spread.", &mixture, within_a_tenth),
        Finding::of_difference(
            "Quantiles keep more of it by energy distance than by Huber's loss.",
            &energy,
            &huber,
            Above(0.0),
        ),
    ])
}
