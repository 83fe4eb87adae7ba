//! "A Cramér Distance perspective on Quantile Regression based Distributional Reinforcement Learning" (Lhéritier and
//! Bondoux).
//!
//! The claim tested: the Cramér loss finds the true distribution, where Huber's smoothing and the Wasserstein loss do
//! not.
//!
//! The critic learns from fixed data, whose true distribution is known.

use covey_learner::Settings;

use crate::commands::reproduce::datasets::{collect, fit};
use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::measures::atoms;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("Cramér", ""),
        ("quantile, unsmoothed", "loss=quantile quantiles.kappa=0"),
        ("quantile, Huber", "loss=quantile"),
        ("1-Wasserstein", "loss=wasserstein"),
    ];
    let common = "algo=cr-dqn env=covey/LoadedCoin-v0 hidden=[45,45] quantiles.count=12 learning_rate=1e-3 optimizer.epsilon=1e-8";
    let errors = runner.compare(common, arms, |settings| trial(runner, &settings))?;
    Ok(vec![Finding::new(
        "The Cramér loss finds the true distribution, where Huber's smoothing and the Wasserstein loss do not.",
        "the mean distance of 12 atoms from those of a loaded coin",
        errors.arms(|&error| error),
        |[cramer, _, huber, wasserstein]| cramer.mean() < 0.1 && huber.is_above(cramer) && wasserstein.is_above(cramer),
    )])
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
