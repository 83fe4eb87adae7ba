//! "A Cramér Distance perspective on Quantile Regression based Distributional Reinforcement Learning" (Lhéritier and
//! Bondoux).
//!
//! The claims tested:
//!
//! - The Cramér loss comes as close to the true distribution as the quantile loss without Huber's smoothing.
//! - It comes closer than the smoothed loss does, or the Wasserstein loss.
//!
//! The critic learns from fixed data, whose true distribution is known.

use covey_learner::Settings;

use crate::commands::reproduce::datasets::{collect, fit};
use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::measures::atoms;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::verdict::Needs::Below;
use crate::failure::Failure;

/// This is the most by which it may be further off and still count as equal. The coin's two sides are 2 apart.
const MARGIN: f64 = 0.05;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("Cramér", ""),
        ("quantile, unsmoothed", "loss=quantile quantiles.kappa=0"),
        ("quantile, Huber", "loss=quantile"),
        ("1-Wasserstein", "loss=wasserstein"),
    ];
    let common = "algo=cr-dqn env=covey/LoadedCoin-v0 hidden=[45,45] quantiles.count=12 learning_rate=1e-3 optimizer.epsilon=1e-8";
    let errors = runner.compare(common, arms, |settings| trial(runner, &settings))?;
    let [cramer, unsmoothed, huber, wasserstein] =
        errors.arms("the mean distance of 12 atoms from those of a loaded coin", |&error| error);
    let against = |claim, control, needs| Finding::of_difference(claim, &cramer, control, needs);
    Ok(vec![
        against("The Cramér loss is as accurate as the unsmoothed quantile loss.", &unsmoothed, Below(MARGIN)),
        against("It is more accurate than the quantile loss with Huber's smoothing.", &huber, Below(0.0)),
        against("It is more accurate than the Wasserstein loss.", &wasserstein, Below(0.0)),
    ])
}

/// The mean distance of the 12 learned quantiles from the true ones.
fn trial(runner: &ExperimentRunner, settings: &Settings) -> Result<f64, Failure> {
    // The action and the observation are both the int64 0.
    let tosses = collect(runner, settings, "covey/LoadedCoin-v0", 32_000, |_, _| vec![0; 8])?;
    let probe = fit(runner, settings, tosses, 1000)?;
    let mut quantiles: Vec<f64> = atoms(&probe, vec![0; 8]).iter().map(|atom| atom.value).collect();
    quantiles.sort_by(f64::total_cmp);
    // The coin pays -1 two times in three, and 1 otherwise.
    let true_quantile = |rank: usize| if rank < 8 { -1.0 } else { 1.0 };
    let errors = quantiles.iter().enumerate().map(|(rank, quantile)| (quantile - true_quantile(rank)).abs());
    Ok(errors.sum::<f64>() / 12.0)
}
