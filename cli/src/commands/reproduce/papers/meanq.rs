//! "Reducing Variance in Temporal-Difference Value Estimation via Ensemble of Deep Networks" (Liang et al.).
//!
//! The claims tested:
//!
//! - Members of an ensemble that have batches of their own average away the overestimate that noise causes.
//! - Without a target network, MeanQ overestimates the least.
//! - Its values also vary the least from seed to seed.

use statrs::statistics::{Data, Median};

use crate::commands::reproduce::finding::{Arm, Finding};
use crate::commands::reproduce::measures::noisy_values;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::verdict::Needs::Below;
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    // No arm has a target network.
    let arms = [
        ("one network", "ensemble.members=1"),
        ("5 members on one batch", "ensemble.own_batches=false"),
        ("MeanQ", ""),
    ];
    let method = "algo=meanq-vanilla dueling=false prioritized=false clip_rewards=false optimizer.final_rate_share=1";
    let [single_value, shared_value, value] = noisy_values(runner, method, arms)?;

    // At 1e-3 every arm's values run away, and the paper's rate is too slow for so short a run.
    let sizes = "hidden=[64,64] warmup_steps=1000 learning_rate=2e-4 exploration.epsilon_steps=10000";
    let common = format!("{method} {sizes} env=CartPole-v1 steps=30000 eval={{every=2000,episodes=5}}");
    let runs = runner.compare(&common, arms, |settings| runner.train(settings, None))?;
    let [single_bias, shared_bias, bias] =
        runs.arms("the bias on CartPole over the second half of 30,000 steps", |run| run.tail_mean("bias_mean", 0.5));
    let measure = "the distance of a run's predicted value over that half from the median of its arm's";
    let [single_spread, shared_spread, spread] =
        runs.arms(measure, |run| run.tail_mean("value_predicted", 0.5)).map(distances_from_median);

    let lower = |claim, arm, control| Finding::of_difference(claim, arm, control, Below(0.0));
    Ok(vec![
        lower("Under noisy rewards, MeanQ overestimates less than one network.", &value, &single_value),
        lower("Under noisy rewards, it overestimates less than an ensemble on one batch.", &value, &shared_value),
        lower("On CartPole, it overestimates less than one network.", &bias, &single_bias),
        lower("On CartPole, it overestimates less than an ensemble on one batch.", &bias, &shared_bias),
        lower("Its values vary less between seeds than one network's.", &spread, &single_spread),
        lower("They vary less than those of an ensemble on one batch.", &spread, &shared_spread),
    ])
}

/// Turns a question about spreads into one about means, as the Brown-Forsythe test does.
fn distances_from_median(arm: Arm) -> Arm {
    let median = Data::new(arm.values.clone()).median();
    Arm { values: arm.values.iter().map(|value| (value - median).abs()).collect(), ..arm }
}
