//! What people expect of a trainer: the best policy, fine-tuning, stopping early and evaluating any checkpoint.

use crate::harness::{SMALL_SAC, Sandbox};

fn mean_return(sandbox: &Sandbox, options: &str) -> f64 {
    sandbox.json(&format!("eval {options} --json"))["eval_return_mean"].as_f64().unwrap()
}

/// The steps and the mean return of each evaluation.
fn evaluations(sandbox: &Sandbox, run: &str) -> Vec<(u64, f64)> {
    let of_line = |line: &serde_json::Value| Some((line["env_steps"].as_u64()?, line["eval_return_mean"].as_f64()?));
    sandbox.metrics(run).iter().filter_map(of_line).collect()
}

#[test]
fn the_best_policy_is_kept_across_a_resume_and_is_scored_on_fresh_episodes() {
    let sandbox = Sandbox::new();
    // At this rate the policy wanders, so its best is seldom its last.
    let wandering =
        "--algo sac --env Pendulum-v1 --lockstep --set learning_rate=0.1 --set hidden=[8] --set batch_size=8";
    sandbox.succeed(&format!("train {wandering} --steps 2000 --set eval={{every=100,episodes=3}} --out run"));
    sandbox.succeed("train --resume run --steps 2100");
    let all = evaluations(&sandbox, "run");
    let (steps, score) = all.iter().copied().max_by(|one, other| one.1.total_cmp(&other.1)).unwrap();
    let best = &sandbox.summary("run")["best"];
    assert!(steps < 2000 && best["env_steps"] == steps, "{best} of {all:?}");

    assert_eq!(mean_return(&sandbox, "run --best --seed 0"), score);
    let fresh = mean_return(&sandbox, "run --best");
    assert!(fresh != score && best["eval_return_mean"] == fresh, "{fresh}, {best}");
    sandbox.succeed("export run --best --onnx best.onnx");
    sandbox.succeed("export run --onnx last.onnx");
    assert!(std::fs::read(sandbox.path("best.onnx")).unwrap() != std::fs::read(sandbox.path("last.onnx")).unwrap());

    sandbox.succeed(&format!("train {wandering} --steps 50 --set eval.episodes=0 --out run --overwrite"));
    sandbox.fail("eval run --best", 2, &["no best policy"]);
}

#[test]
fn a_checkpoint_scores_what_its_policy_did_then_and_settings_change_an_evaluation() {
    let sandbox = Sandbox::new();
    sandbox.succeed(&format!("train {SMALL_SAC} --env quirks:Echo-v0 --set eval.every=500 --set checkpoint.every=500"));
    let checkpoint = "run/checkpoints/000001-0000000000000300.checkpoint";
    assert_eq!(mean_return(&sandbox, checkpoint), evaluations(&sandbox, "run")[0].1);
    assert!(mean_return(&sandbox, "run") > -1.0);
    assert!(mean_return(&sandbox, "run --set env_kwargs.bias=0.5") < -4.0);
    assert!((-5.5..-2.0).contains(&mean_return(&sandbox, "run --set eval.epsilon=0.5 --episodes 100")));
    sandbox.fail("eval run --episodes 0", 2, &["eval.episodes is 0"]);
    sandbox.fail("eval run/checkpoints/absent.checkpoint", 2, &["absent.checkpoint"]);
}

#[test]
fn a_run_that_starts_from_another_begins_where_that_ended_and_learns_the_change() {
    let sandbox = Sandbox::new();
    sandbox.succeed(&format!("train {SMALL_SAC} --env quirks:Echo-v0"));
    sandbox
        .succeed("train --init run --steps 1200 --set env_kwargs.bias=-0.2 --lockstep --set log.every=10 --out tuned");
    // Its warm-up is played by the policy, which is off by 0.2 at each of 10 steps. Random play would earn -6.7.
    let first_return = sandbox.metrics("tuned")[0]["train_return_mean"].as_f64().unwrap();
    assert!((-3.0..-1.5).contains(&first_return), "{first_return}");
    assert!(mean_return(&sandbox, "run --set env_kwargs.bias=-0.2") < -1.5 && mean_return(&sandbox, "tuned") > -1.0);

    sandbox.fail("train --init run --algo td3", 2, &["those of sac", "td3"]);
    sandbox.fail("train --init run --env Pendulum-v1 --out other", 2, &["other spaces"]);
    sandbox.fail("train --init run --set hidden=[5] --out other", 2, &["do not fit these settings"]);
    sandbox.fail("train --init absent", 2, &["init needs a run folder"]);
    assert!(!sandbox.path("other").exists());
    std::fs::remove_dir_all(sandbox.path("run")).unwrap();
    sandbox.succeed("train --resume tuned --steps 1250");
}

#[test]
fn a_run_ends_with_the_first_policy_that_reaches_its_target_and_can_go_on() {
    let sandbox = Sandbox::new();
    let long = format!("train {SMALL_SAC} --env quirks:Echo-v0 --set steps=1e6 --set eval.every=100");
    sandbox.succeed(&format!("{long} --stop-at-return -1.5"));
    let summary = sandbox.summary("run");
    let all = evaluations(&sandbox, "run");
    let [earlier @ .., reached, last] = &all[..] else { panic!("{all:?}") };
    assert!(earlier.iter().all(|&(_, score)| score < -1.5) && reached.1 >= -1.5 && last.1 == reached.1, "{all:?}");
    assert_eq!(summary["stopped_by"], "stop.at_return");

    assert!(sandbox.succeed("train --resume run").contains("ended early"));
    assert_eq!(sandbox.summary("run"), summary);
    let steps = summary["env_steps"].as_u64().unwrap() + 200;
    sandbox.succeed(&format!("train --resume run --stop-at-return inf --steps {steps}"));
    assert!(sandbox.summary("run")["env_steps"] == steps && sandbox.summary("run")["stopped_by"].is_null());

    sandbox.succeed(&format!("{long} --stop-at-return -3 --set eval.episodes=0"));
    assert!(sandbox.summary("run")["stopped_by"] == "stop.at_return" && mean_return(&sandbox, "run") > -3.0);
    sandbox.fail(&format!("{long} --stop-at-return 1 --set eval.every=0"), 2, &["eval.every"]);
}

#[test]
fn a_run_of_any_kind_ends_after_its_time_with_a_summary() {
    let sandbox = Sandbox::new();
    for (name, length) in [("sac", "--steps 1e9"), ("ppo", "--steps 1e9"), ("td3", "--updates 1e9 --dataset steps.npz")]
    {
        let limited = "--env Pendulum-v1 --stop-after 2 --set eval.episodes=1 --set hidden=[8]";
        sandbox.succeed(&format!("train --algo {name} {length} {limited} --out {name}"));
        assert_eq!(sandbox.summary(name)["stopped_by"], "stop.after_seconds");
        sandbox.succeed("eval sac --record steps.npz");
    }
}
