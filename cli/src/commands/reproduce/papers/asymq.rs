//! "AsymQ: Asymmetric Q-Loss to Mitigate Overestimation Bias in Off-Policy Reinforcement Learning" (Zhang, Krishna, Ha
//! and Chen).
//!
//! The claim tested: the temperature of the asymmetric loss steers the critic's bias through zero.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::measures::noisy_values;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::settings::PLAIN_DQN;
use crate::commands::reproduce::verdict::Needs::Below;
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("squared error", ""),
        ("SMSE, T = 10", "loss=smse asymmetry.temperature=10"),
        ("SMSE, T = 1", "loss=smse asymmetry.temperature=1"),
    ];
    let [squared, warm, cold] = noisy_values(runner, PLAIN_DQN, arms)?;
    Ok(vec![
        Finding::of_difference(
            "At T = 10 the loss overestimates less than squared error.",
            &warm,
            &squared,
            Below(0.0),
        ),
        Finding::of_value("At T = 1 it underestimates.", &cold, Below(0.0)),
    ])
}
