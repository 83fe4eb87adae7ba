//! Gymnasium's vector environments, in every autoreset mode.

use crate::harness::{SMALL_SAC, Sandbox};

const COUNTERS: &str = "train --algo dqn --env quirks:counters --lockstep --steps 100 --set warmup_steps=90 \
                        --set ratio.slack_steps=10 --set eval.episodes=5 --out run --overwrite";

#[test]
fn every_autoreset_mode_stores_the_true_steps_and_no_reset() {
    let sandbox = Sandbox::new();
    for mode in ["NextStep", "SameStep", "Disabled", "SameStep --set env_kwargs.kind=Async"] {
        sandbox.succeed(&format!("{COUNTERS} --set env_kwargs.mode={mode}"));
        let episodes = sandbox.replay("run");
        assert_eq!(episodes.iter().map(|episode| episode.rewards.len()).sum::<usize>(), 100, "{mode}");
        for episode in &episodes {
            let first = episode.observations[0];
            let counted: Vec<f32> = (0..episode.observations.len()).map(|step| first + step as f32).collect();
            assert!(first % 10.0 == 0.0 && episode.observations == counted, "{mode}: {episode:?}");
            assert!(
                episode.rewards == counted[1..] && (first % 20.0 == 0.0 || !episode.is_terminal),
                "{mode}: {episode:?}"
            );
        }
        // Only the episodes that were going on at the end are not whole.
        let even = episodes.iter().filter(|episode| episode.observations[0] % 20.0 == 0.0);
        assert!(even.filter(|episode| !episode.is_terminal).count() <= 3 && episodes.len() > 30, "{mode}");
        assert_eq!(["train_success_rate", "info_one"].map(|key| sandbox.last_metric("run", key)), [1.0; 2], "{mode}");
        // Each copy plays its first episode, and then the first two play theirs again.
        assert_eq!(sandbox.json("eval run --json")["returns"], serde_json::json!([3.0, 6.0, 10.0, 3.0, 6.0]), "{mode}");
    }
    sandbox.fail(&format!("{COUNTERS} --set env_kwargs.mode=\"\""), 2, &["autoreset_mode"]);
}

#[test]
fn a_vector_environment_is_learned_from_replay_and_in_rounds() {
    let sandbox = Sandbox::new();
    sandbox.succeed(&format!("train {SMALL_SAC} --env quirks:echoes"));
    assert!(sandbox.last_metric("run", "eval_return_mean") > -1.0);

    let cart_poles =
        "--env gymnasium:make_vec --set env_kwargs={id=\"CartPole-v1\",num_envs=7} --lockstep --out run --overwrite";
    sandbox.succeed(&format!("train --algo ppo {cart_poles} --steps 30000 --set gamma=0.99"));
    let summary = sandbox.summary("run");
    assert!(summary["eval_return_mean"].as_f64().unwrap() > 200.0 && summary["env_steps"] == 30_000, "{summary}");
    assert!(summary["steps_dropped"].as_u64().unwrap() < 1500, "{summary}");
    assert!(sandbox.last_metric("run", "behaviour_gap") < 1e-4);
    sandbox.fail(&format!("train --algo cvar-var {cart_poles}"), 2, &["vector environment", "whole episodes"]);
}
