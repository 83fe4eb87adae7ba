//! "AsymQ: Asymmetric Q-Loss to Mitigate Overestimation Bias in Off-Policy Reinforcement Learning" (Zhang, Krishna, Ha
//! and Chen).
//!
//! The claim tested: the temperature of the asymmetric loss steers the critic's bias through zero.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::measures::{NOISY_VALUE, noisy_values};
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::settings::PLAIN_DQN;
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("squared error", ""),
        ("SMSE, T = 10", "loss=smse asymmetry.temperature=10"),
        ("SMSE, T = 5", "loss=smse asymmetry.temperature=5"),
        ("SMSE, T = 3", "loss=smse asymmetry.temperature=3"),
        ("SMSE, T = 1", "loss=smse asymmetry.temperature=1"),
    ];
    Ok(vec![Finding::new(
        "The temperature steers the critic's bias through zero.",
        NOISY_VALUE,
        noisy_values(runner, PLAIN_DQN, arms)?,
        |arms| {
            let [squared_error, .., coldest] = arms;
            let falls = arms.is_sorted_by(|earlier, later| earlier.is_above(later));
            falls && squared_error.mean() > 0.0 && coldest.mean() < 0.0
        },
    )])
}
