//! "Distributional Reinforcement Learning with Monotonic Splines" (Luo et al.).
//!
//! The claims tested:
//!
//! - A spline's quantiles cross less than free ones.
//! - They are also the closest to the true ones.
//!
//! The critic learns from fixed data, whose true distribution is known.

use covey_actor::Observation;
use covey_agents::Random;
use covey_learner::Settings;
use covey_proto::{Dtype, Field, Schema};

use crate::commands::reproduce::datasets::{collect, fit};
use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::measures::atoms;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::verdict::Needs::Below;
use crate::failure::Failure;

/// The slippery grid's best action in each cell, by value iteration: up, down, left or right.
const BEST_MOVES: [&str; 7] =
    ["RRRRRRRRRD", "RRRRRRRRRD", "RRRRRRRRRD", "RRRRRRRRRD", "RRRRRRRDLL", "RRRRRRRDLU", "RRRRRRRUUL"];
/// The row and column of each cell on the way from the start to the goal, if nothing slips.
const PATH: [[u8; 2]; 15] = [
    [3, 0],
    [3, 1],
    [3, 2],
    [3, 3],
    [2, 4],
    [1, 5],
    [0, 6],
    [0, 7],
    [0, 8],
    [0, 9],
    [1, 9],
    [2, 9],
    [3, 9],
    [4, 9],
    [4, 8],
];

struct Outcome {
    /// The number of neighboring quantiles that are out of order, over all cells of the path.
    crossings: usize,
    /// The mean distance of the start's quantiles from those of the recorded returns.
    start_error: f64,
}

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [("spline", ""), ("free quantiles", "head=quantiles"), ("non-crossing", "head=non-crossing")];
    let common = "algo=spl-dqn env=covey/SlipperyGrid-v0 hidden=[20,40,80] quantiles={count=30,bins=30} batch_size=50 gamma=1 \
                  normalize_observations=true optimizer.final_rate_share=0";
    let outcomes = runner.compare(common, arms, |settings| trial(runner, &settings))?;
    let measure = "the number of crossed pairs in the 15 cells of the best path over a slippery grid";
    let [crossings, free_crossings, _] = outcomes.arms(measure, |outcome| outcome.crossings as f64);
    let measure = "the mean error at the start, against 3,000 episodes of the best policy";
    let [error, free_error, non_crossing_error] = outcomes.arms(measure, |outcome| outcome.start_error);
    let lower = |claim, arm, control| Finding::of_difference(claim, arm, control, Below(0.0));
    Ok(vec![
        lower("A spline's quantiles cross less than free ones.", &crossings, &free_crossings),
        lower("They are closer to the true ones than free ones are.", &error, &free_error),
        lower("They are closer than those of the non-crossing head.", &error, &non_crossing_error),
    ])
}

fn trial(runner: &ExperimentRunner, settings: &Settings) -> Result<Outcome, Failure> {
    let mut dataset = collect(runner, settings, "covey/SlipperyGrid-v0", 3000, best_action)?;
    let mut lengths: Vec<usize> = dataset.episodes.iter().map(|episode| episode.header.steps).collect();

    // With the policy's moves recorded as the only action, Q-learning evaluates that policy.
    for episode in &mut dataset.episodes {
        let actions = &mut episode.step[0];
        actions.fill(0);
    }
    dataset.schema = Schema::new(dataset.schema.observation().to_vec(), Field::discrete("action", 1), Vec::new())?;
    let probe = fit(runner, settings, dataset, 20_000)?;

    let observation_of = |cell: [u8; 2]| cell.iter().flat_map(|&index| f32::from(index).to_le_bytes()).collect();
    let quantiles = PATH.map(|cell| atoms(&probe, observation_of(cell)));
    let neighbors = quantiles.iter().flat_map(|in_cell| in_cell.windows(2));
    let crossings = neighbors.filter(|pair| pair[1].value < pair[0].value).count();

    // Each step costs 1, so the longest episode has the lowest return. Each of the 30 quantiles stands for 100
    // episodes, and its true value is that of the middle one.
    lengths.sort_by(|a, b| b.cmp(a));
    let true_quantiles = lengths[50..].iter().step_by(100).map(|&steps| -(steps as f64));
    let errors = quantiles[0].iter().zip(true_quantiles).map(|(atom, truth)| (atom.value - truth).abs());
    Ok(Outcome { crossings, start_error: errors.sum::<f64>() / 30.0 })
}

fn best_action(observation: &Observation, _: &mut Random) -> Vec<u8> {
    let cell = Dtype::Float32.to_f32(&observation[0]);
    let letter = BEST_MOVES[cell[0] as usize].as_bytes()[cell[1] as usize] as char;
    let action = "UDLR".find(letter).unwrap_or(0);
    (action as i64).to_le_bytes().to_vec()
}
