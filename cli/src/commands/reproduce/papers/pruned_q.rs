//! "Successively Pruned Q-Learning: Using Self Q-function to Reduce the Overestimation" (Xue, Zhang and Dong).
//!
//! The claims tested:
//!
//! - Under mild noise, pruning is as quick as Q-learning, and quicker than Double Q-learning.
//! - Under strong noise, it overestimates less than Q-learning.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::verdict::Needs::{Above, Below};
use crate::failure::Failure;

const STEPS: u64 = 30_000;
const EPSILON: f64 = 0.1;
/// This many fewer goals still count as being as quick. It is a tenth of what Q-learning reaches on seeds 0 to 49.
const MARGIN: f64 = 18.0;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [("Q-learning", "algo=q-learning"), ("pruned, 2 values", "algo=sp-q"), ("Double Q", "algo=double-q")];
    let compare_on = |env: &str| {
        let common = format!("env={env} tables.step_offset=0");
        runner.compare(&common, arms, |settings| runner.train_tabular(&settings, STEPS, EPSILON))
    };
    let [plain, pruned, double] = compare_on("covey/GustyGrid-v0")?
        .arms("the number of goals reached in 30,000 steps", |outcome| outcome.terminations);
    let [plain_value, pruned_value, _] = compare_on("covey/StormyGrid-v0")?
        .arms("the start's value, which is truly negative", |outcome| outcome.start_value);
    Ok(vec![
        Finding::of_difference("Under mild noise, pruning is as quick as Q-learning.", &pruned, &plain, Above(-MARGIN)),
        Finding::of_difference("It is quicker than Double Q-learning.", &pruned, &double, Above(0.0)),
        Finding::of_difference(
            "Under strong noise, it overestimates less than Q-learning.",
            &pruned_value,
            &plain_value,
            Below(0.0),
        ),
    ])
}
