//! "Double Successive Over-Relaxation Q-Learning with an Extension to Deep Reinforcement Learning" (Shreyas S. R.).
//!
//! The claim tested: over-relaxed Q-learning overestimates, and its double form does not.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::verdict::Needs::{Below, Near};
use crate::failure::Failure;

const STEPS: u64 = 50_000;
/// Every bet is random.
const EPSILON: f64 = 1.0;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [("one table", "tables.rule=single"), ("two tables", "")];
    let common = "algo=dsor-q env=covey/Roulette-v0 relaxation=1.3 gamma=0.95 learning_rate=1 \
                  tables={step_offset=0,step_exponent=0.8}";
    let outcomes = runner.compare(common, arms, |settings| runner.train_tabular(&settings, STEPS, EPSILON))?;
    let [single, double] =
        outcomes.arms("the best value after 50,000 random bets, which is truly 0", |outcome| outcome.start_value);
    // The margin is half the standard deviation of one bet.
    let unbiased = Near { target: 0.0, margin: 0.5 };
    Ok(vec![
        Finding::of_difference("Two over-relaxed tables overestimate less than one.", &double, &single, Below(0.0)),
        Finding::of_value("Their value is close to the truth.", &double, unbiased),
    ])
}
