//! The bias probe where the true values are known.

use serde_json::Value;

use crate::harness::Sandbox;

/// The last evaluation's `bias_mean`, `value_predicted` and `member_disagreement`.
fn probed(run: &str) -> [Option<f64>; 3] {
    let sandbox = Sandbox::new();
    sandbox.succeed(&format!("train {run} --lockstep --set eval.every=0 --out run"));
    let line: Value = serde_json::from_str(sandbox.text("run/metrics.jsonl").lines().last().unwrap()).unwrap();
    ["bias_mean", "value_predicted", "member_disagreement"].map(|key| line[key].as_f64())
}

#[track_caller]
fn assert_near(found: Option<f64>, expected: f64, within: f64) {
    assert!(found.is_some_and(|found| (found - expected).abs() < within), "{found:?} is not {expected}");
}

#[test]
fn a_table_of_zeros_overestimates_an_endless_walk_by_its_whole_cost_despite_the_time_limit() {
    let [bias, predicted, disagreement] =
        probed("--algo q-learning --env covey/WindyGrid-v0 --steps 1 --set warmup_steps=1");
    assert_near(bias, 1.0 / (1.0 - 0.99), 1e-6);
    assert_eq!((predicted, disagreement), (Some(0.0), None));
}

#[test]
fn converged_tables_have_no_bias_and_agree() {
    let [bias, predicted, disagreement] = probed("--algo double-q --env covey/WindyGrid-v0 --set gamma=1");
    // The best path's steps are worth -15 to -1.
    assert_near(predicted, -8.0, 0.01);
    assert_near(bias, 0.0, 0.01);
    assert_near(disagreement, 0.0, 0.01);
}

#[test]
fn a_soft_value_is_held_against_a_return_with_its_entropy() {
    // Rewards average 0, so the value is all entropy: nearly 6 ln 2 a step, times 0.5 / (1 - 0.5).
    let [bias, predicted, _] = probed(
        "--algo sac --env covey/Noise-v0 --steps 5000 --set warmup_steps=3000 --set gamma=0.5 --set hidden=[16] --set learning_rate=0.003 \
         --set target.polyak=0.05 --set temperature.learn=false --set policy.value=mean --set ensemble.rule=mean",
    );
    assert_near(predicted, 6.0 * 2f64.ln(), 0.3);
    assert_near(bias, 0.0, 0.15);
}

#[test]
fn a_method_whose_values_are_not_returns_has_no_probe_and_it_can_be_switched_off() {
    assert_eq!(probed("--algo hanq --env CartPole-v1 --steps 1"), [None; 3]);
    assert_eq!(probed("--algo dqn --env CartPole-v1 --steps 1 --set eval.probe_episodes=0"), [None; 3]);
}
