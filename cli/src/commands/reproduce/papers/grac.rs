//! "GRAC: Self-Guided and Self-Regularized Actor-Critic" (Shao et al.).
//!
//! The claim tested: the self-regularization, which covey calls the anchor, lets Q-learning work without a target
//! network.

use crate::commands::reproduce::datasets::train_on_random_steps;
use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::measures::pendulum_score;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::settings::{OFFLINE_PENDULUM, PLAIN_DQN};
use crate::commands::reproduce::verdict::Needs::Above;
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    // Each arm takes about 20,000 optimizer steps.
    let arms = [
        ("one step a batch", "updates=20000"),
        ("several steps", "updates=2000 anchor={max_steps=12,weight=0}"),
        ("several steps, anchored", "updates=2000 anchor.max_steps=12"),
    ];
    let common = format!("{PLAIN_DQN} {OFFLINE_PENDULUM} anchor.stop_end=0.7 eval.every=0");
    let runs = runner.compare(&common, arms, |settings| train_on_random_steps(runner, settings))?;
    let measure = "the final score on offline Pendulum without a target network, where 100 is a return of -200";
    let [single, several, anchored] = runs.arms(measure, |run| pendulum_score(run.last("eval_return_mean")));
    Ok(vec![
        Finding::of_difference(
            "Anchored steps learn better than the same steps unanchored.",
            &anchored,
            &several,
            Above(0.0),
        ),
        Finding::of_difference("They learn better than one step for each batch.", &anchored, &single, Above(0.0)),
    ])
}
