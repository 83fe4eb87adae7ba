//! "HANQ: Hypergradients, Asymmetry, and Normalization for Fast and Stable Deep Q-Learning" (anonymous submission).
//!
//! The claims tested:
//!
//! - HANQ learns without a target network, where DQN does not.
//! - It beats DQN with a target network too.

use crate::commands::reproduce::datasets::train_on_random_steps;
use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::measures::pendulum_score;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::settings::{OFFLINE_PENDULUM, PLAIN_DQN};
use crate::commands::reproduce::verdict::Needs::Above;
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let with_target = format!("{PLAIN_DQN} target={{polyak=0.01,every_updates=1}}");
    let arms = [("DQN, no target network", PLAIN_DQN), ("DQN, a target network", &with_target), ("HANQ", "algo=hanq")];
    let common = format!("{OFFLINE_PENDULUM} updates=20000");
    let runs = runner.compare(&common, arms, |settings| train_on_random_steps(runner, settings))?;
    let measure = "the mean score over 20,000 offline updates, where 100 is a return of -200";
    let [no_target, with_target, hanq] =
        runs.arms(measure, |run| pendulum_score(run.tail_mean("eval_return_mean", 1.0)));
    Ok(vec![
        Finding::of_difference("HANQ beats DQN without a target network.", &hanq, &no_target, Above(0.0)),
        Finding::of_difference("It beats DQN with a target network.", &hanq, &with_target, Above(0.0)),
    ])
}
