//! "D2 Actor Critic: Diffusion Actor Meets Distributional Critic" (anonymous review copy).
//!
//! The claim tested: a distributional label carries the spread of returns backward, and a two-hot one loses it.
//!
//! The critic learns from fixed data, whose true distribution is known.

use crate::commands::reproduce::datasets::{collect, fit, uniform_action};
use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::measures::variance;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::verdict::Needs::{Above, Near};
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [("the whole distribution", ""), ("a two-hot label", "categorical.two_hot=true")];
    let common = "algo=d2ac env=covey/CoinChain-v0 hidden=[64,64] batch_size=128 gamma=0.9 categorical={atoms=41,low=-2,high=2} \
                  target.polyak=0.05";
    let variances = runner.compare(common, arms, |settings| {
        let dataset = collect(runner, &settings, "covey/CoinChain-v0", 1000, uniform_action)?;
        let probe = fit(runner, &settings, dataset, 600)?;
        Ok(variance(&probe, 0))
    })?;
    let [whole, two_hot] = variances
        .arms("the variance predicted a step before a coin is tossed, which is truly 0.81", |&variance| variance);
    let within_a_tenth = Near { target: 0.81, margin: 0.08 };
    Ok(vec![
        Finding::of_value("A distributional label carries the variance of returns backwards.", &whole, within_a_tenth),
        Finding::of_difference("It keeps more of the variance than a two-hot label.", &whole, &two_hot, Above(0.0)),
    ])
}
