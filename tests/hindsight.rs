//! Goal tasks, with and without relabelled goals.

use crate::harness::{SMALL_SAC, Sandbox};

fn success_rate(sandbox: &Sandbox, run: &str) -> f64 {
    sandbox.succeed(&format!("train {run} --lockstep --set eval.every=0 --out run --overwrite"));
    sandbox.summary("run")["eval_success_rate"].as_f64().unwrap()
}

#[test]
fn point_reach_is_solved_with_hindsight_and_not_without() {
    let sandbox = Sandbox::new();
    let [with, without] = [0.8, 0.0].map(|share| {
        success_rate(&sandbox, &format!("--algo d2ac --env covey/PointReach-v0 --set replay.hindsight={share}"))
    });
    assert!(with >= 0.9 && without < 0.6, "{with} with hindsight, {without} without");
}

#[test]
fn a_gymnasium_goal_task_computes_rewards_in_batches_or_one_by_one_to_the_same_effect() {
    let sandbox = Sandbox::new();
    let run = "--algo td3 --env puzzles:Slide-v0 --shards 2 --set frame_stack=2 --set replay.hindsight=0.8 --set warmup_steps=500 \
               --set hidden=[32,32] --set batch_size=64 --set learning_rate=3e-3 --set gamma=0.9 --set target.polyak=0.05 \
               --set noise.target=0 --set eval.episodes=50";
    assert!(success_rate(&sandbox, &format!("{run} --steps 1")) < 0.2);
    assert!(success_rate(&sandbox, &format!("{run} --steps 5000")) > 0.8);
    let after = |kind: &str| {
        success_rate(&sandbox, &format!("{run} --steps 600 --set env_kwargs.kind={kind}"));
        covey_agents::Snapshot::decode(&sandbox.weights("run")).unwrap().tensors
    };
    assert!(after("batched") == after("single"));
}

#[test]
fn a_cost_that_does_not_depend_on_the_goal_is_kept_in_every_row() {
    let sandbox = Sandbox::new();
    // Ignoring the toll costs about 30 an episode.
    for share in [0.01, 1.0] {
        sandbox.succeed(&format!(
            "train {SMALL_SAC} --env quirks:Toll-v0 --set steps=2000 --set replay.hindsight={share}"
        ));
        let earned = sandbox.last_metric("run", "eval_return_mean");
        assert!(earned > -6.0, "{earned} with {share}");
    }
}

#[test]
fn hindsight_that_cannot_work_is_refused_before_anything_is_written() {
    let sandbox = Sandbox::new();
    for (more, status, said) in [
        ("--env Pendulum-v1", 2, "\"observation.achieved_goal\""),
        ("--env covey/PointReach-v0 --set n_step=3", 2, "n_step is 3"),
        ("--env covey/PointReach-v0 --set replay.hindsight=2", 2, "0 to 1"),
        ("--env puzzles:Slide-v0 --set env_kwargs.kind=none", 2, "compute_reward"),
        ("--env puzzles:Slide-v0 --set env_kwargs.kind=not-a-number", 1, "compute_reward() returned the reward NaN"),
        ("--env puzzles:Slide-v0 --set env_kwargs.kind=needs-info", 1, "KeyError"),
    ] {
        sandbox.fail(&format!("train --algo sac --set replay.hindsight=0.8 --out run {more}"), status, &[said]);
        assert!(!sandbox.path("run").exists());
    }
}
