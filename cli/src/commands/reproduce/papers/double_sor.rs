//! "Double Successive Over-Relaxation Q-Learning with an Extension to Deep Reinforcement Learning" (Shreyas S. R.).
//!
//! The claim tested: over-relaxed Q-learning overestimates, and its double form does not.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::failure::Failure;

const STEPS: u64 = 50_000;
/// Every bet is random.
const EPSILON: f64 = 1.0;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("one table, w = 1", "relaxation=1 tables.rule=single"),
        ("one table, w = 1.3", "relaxation=1.3 tables.rule=single"),
        ("two tables, w = 1", "relaxation=1"),
        ("two tables, w = 1.3", "relaxation=1.3"),
    ];
    let common =
        "algo=dsor-q env=covey/Roulette-v0 gamma=0.95 learning_rate=1 tables={step_offset=0,step_exponent=0.8}";
    let outcomes = runner.compare(common, arms, |settings| runner.train_tabular(&settings, STEPS, EPSILON))?;
    Ok(vec![Finding::new(
        "Over-relaxed Q-learning overestimates, and its double form does not.",
        "the best value after 50,000 random bets, which is truly 0",
        outcomes.arms(|outcome| outcome.start_value),
        |[_, single, _, double]| single.is_above(double) && double.mean().abs() < single.mean() / 10.0,
    )])
}
