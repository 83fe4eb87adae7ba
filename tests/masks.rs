//! Action masks. `controls:Shelves` raises an error on any forbidden action, so a run that ends has played none.

use crate::harness::Sandbox;

/// Over these episodes the best policy earns about 4.67, and a random one 3.
const SHELVES: &str = "--env controls:Shelves --set eval.episodes=200";
const SOLVED: f64 = 4.4;

#[test]
fn a_mask_is_found_in_each_place_and_kept_to_by_every_family() {
    let sandbox = Sandbox::new();
    for (place, method) in [
        ("info", "dqn --steps 1000"),
        ("observation", "meanq --steps 1000 --set frame_stack=2"),
        ("method", "ppo --steps 4000 --set rollout.steps=200 --set frame_stack=2"),
        ("info", "trpo --steps 4000 --set rollout.steps=200"),
        ("method", "hanq --steps 2000"),
        ("info", "double-q --steps 2000"),
        ("info", "r2d2 --steps 2000"),
        ("info --set env_kwargs.hands=2", "dqn --steps 4000"),
        ("observation --set env_kwargs.hands=4", "dqn --steps 4000"),
        ("method --set env_kwargs.hands=4", "ppo --steps 8000 --set rollout.steps=200"),
    ] {
        let earned = sandbox.final_return(&format!("--algo {method} {SHELVES} --set env_kwargs.place={place}"));
        assert!(earned > SOLVED, "{method} with {place}: {earned}");
        // Four hands that each choose between two shelves have at most this entropy.
        let mut entropies = sandbox.metrics("run").into_iter().filter_map(|line| line["entropy"].as_f64());
        assert!(entropies.all(|entropy| entropy < 2.78), "{method}");
        let at_random = sandbox.json("eval run --set eval.epsilon=1 --json")["eval_return_mean"].as_f64().unwrap();
        assert!((at_random - 3.0).abs() < 0.4, "{method} with {place}: {at_random}");
    }
}

#[test]
fn values_come_from_allowed_actions_only() {
    // The best of two open shelves earns 7 / 3, where that of all four would earn 3.
    let sandbox = Sandbox::new();
    for algo in ["dqn --set adapt=false --set warmup_steps=500 --set target.every_updates=50", "q-learning"] {
        sandbox.final_return(&format!(
            "--algo {algo} {SHELVES} --steps 8000 --set gamma=1 --set eval.probe_episodes=200 --set exploration.epsilon_end=1"
        ));
        let bias = sandbox.last_metric("run", "bias_mean");
        assert!(bias.abs() < 0.15, "{algo}: {bias}");
    }
}

#[test]
fn a_vector_environments_masks_follow_its_episodes_in_every_autoreset_mode() {
    let sandbox = Sandbox::new();
    for (place, mode) in
        [("info", "NextStep"), ("info", "SameStep"), ("method", "Disabled"), ("observation", "SameStep")]
    {
        let env = format!("--env controls:shelves_vector --set env_kwargs={{place='{place}',mode='{mode}'}}");
        assert!(
            sandbox.final_return(&format!("{env} --steps 1000 --set eval.episodes=200")) > SOLVED,
            "{place} {mode}"
        );
    }
}

#[test]
fn a_mask_that_is_empty_missing_or_of_another_size_is_reported() {
    let sandbox = Sandbox::new();
    let flawed = |flaw| format!("train {SHELVES} --steps 100 --set env_kwargs.flaw={flaw}");
    sandbox.fail(&flawed("empty"), 1, &["step() returned an action mask that allows no action"]);
    sandbox.fail(&flawed("missing"), 1, &["gave none with an observation"]);
    let mut unmasked = sandbox.start(&flawed("short"));
    unmasked.exits_with(0);
    assert!(unmasked.log("err").contains("it has 3 entries, and the choices have 4 values, so no mask is used"));
    sandbox.fail(&format!("train {SHELVES} --set use_masks=false"), 1, &["is closed"]);
}

#[test]
fn masks_pass_through_a_dataset() {
    let sandbox = Sandbox::new();
    for place in ["info", "observation"] {
        let env = format!("{SHELVES} --set env_kwargs.place={place}");
        sandbox.final_return(&format!("{env} --steps 1"));
        sandbox.succeed("eval run --set eval.epsilon=1 --record steps.npz");
        assert!(sandbox.final_return(&format!("{env} --dataset steps.npz --updates 1000")) > SOLVED, "{place}");
    }
}

#[test]
fn a_run_that_was_stored_without_masks_goes_on_without_them() {
    let sandbox = Sandbox::new();
    sandbox.copy_fixture("format-1/taxi", "stored");
    let has_mask = |run| covey_actor::PolicyFile::decode(&sandbox.weights(run)).unwrap().schema.mask().is_some();
    assert_eq!(sandbox.json("eval stored --json")["eval_return_mean"], sandbox.summary("stored")["eval_return_mean"]);
    sandbox.succeed("train --config stored/config.toml --out repeated");
    sandbox.succeed("train --init stored --steps 100 --out tuned");
    sandbox.succeed("train --resume stored --steps 400");
    sandbox.succeed("train --algo q-learning --env Taxi-v4 --steps 100 --out new");
    assert_eq!(["repeated", "tuned", "stored", "new"].map(has_mask), [false, false, false, true]);
}
