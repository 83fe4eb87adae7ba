//! "Successively Pruned Q-Learning: Using Self Q-function to Reduce the Overestimation" (Xue, Zhang and Dong).
//!
//! The claims tested:
//!
//! - Under mild noise, pruning is as quick as Q-learning, and quicker than Double Q-learning.
//! - Under strong noise, it overestimates far less than Q-learning.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::failure::Failure;

const STEPS: u64 = 30_000;
const EPSILON: f64 = 0.1;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [("Q-learning", "algo=q-learning"), ("pruned, 2 values", "algo=sp-q"), ("Double Q", "algo=double-q")];
    let compare_on = |env: &str| {
        let common = format!("env={env} tables.step_offset=0");
        runner.compare(&common, arms, |settings| runner.train_tabular(&settings, STEPS, EPSILON))
    };
    let mild_noise = compare_on("covey/GustyGrid-v0")?;
    let strong_noise = compare_on("covey/StormyGrid-v0")?;
    Ok(vec![
        Finding::new(
            "Under mild noise pruning is as quick as Q-learning, and quicker than Double Q.",
            "goals reached in 30,000 steps",
            mild_noise.arms(|outcome| outcome.terminations),
            |[plain, pruned, double]| !plain.is_above(pruned) && pruned.is_above(double),
        ),
        Finding::new(
            "Under strong noise it overestimates far less than Q-learning.",
            "the start's value, which is truly negative",
            strong_noise.arms(|outcome| outcome.start_value),
            |[plain, pruned, _]| plain.is_above(pruned) && pruned.mean() < plain.mean() / 2.0,
        ),
    ])
}
