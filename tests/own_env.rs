//! Environments as their authors wrote them: how they are named, and the oddities that they have.

use std::collections::HashSet;

use crate::harness::{SMALL_SAC, Sandbox, tests_folder};

/// A policy that has learned `quirks:Echo` earns more than this, and a random one about -6.7.
const LEARNED: f64 = -1.0;
const BRIEF: &str = "--set steps=60 --set warmup_steps=50 --set eval.episodes=2";
const LIMITED: &str = "--set max_episode_steps=10";

fn final_return(sandbox: &Sandbox, options: &str) -> f64 {
    sandbox.succeed(&format!("train {SMALL_SAC} {options}"));
    sandbox.summary("run")["eval_return_mean"].as_f64().unwrap()
}

/// The run's log.
fn train_briefly(sandbox: &Sandbox, options: &str) -> String {
    let mut run = sandbox.start(&format!("train {SMALL_SAC} {BRIEF} {options}"));
    run.exits_with(0);
    run.log("err")
}

#[test]
fn a_class_a_function_an_id_and_a_file_all_name_an_environment() {
    let sandbox = Sandbox::new();
    let file = tests_folder().join("envs/quirks.py");
    std::fs::copy(&file, sandbox.path("my-envs.py")).unwrap();
    // `Pendulum` is the file's class and not Gymnasium's id, so its return is small. `Echo` has its id's time limit.
    for name in [&format!("quirks:Pendulum {LIMITED}"), "quirks:clipped", "quirks:Echo", "my-envs.py:Echo-v0"] {
        train_briefly(&sandbox, &format!("--env {name}"));
        assert_eq!(sandbox.last_metric("run", "eval_episode_length"), 10.0, "{name}");
        assert!(sandbox.last_metric("run", "eval_return_mean") > -20.0, "{name}");
    }
    assert_eq!(sandbox.summary("run")["env"], "my-envs.py:Echo-v0");
    Sandbox::new().succeed(&format!("eval {}", sandbox.path("run").display()));

    sandbox.fail("train --env my-envs.py", 2, &["several environments", "Echo-v0", "my-envs.py:NAME"]);
    sandbox.fail("train --env my-envs.py:Ecco", 2, &["no id, class or function 'Ecco'", "Echo"]);
    sandbox.fail("train --env absent.py:Echo", 2, &["there is no file", "absent.py"]);
    sandbox.fail("train --env quirks:jot --set env_kwargs.file=x", 2, &["gave None", "gymnasium.Env"]);
    let mut unknown = sandbox.start("train --env absent:Echo");
    unknown.exits_with(2);
    assert!(!unknown.log("err").contains("pip install"));
}

#[test]
fn wrappers_are_applied_in_order_with_their_arguments() {
    let sandbox = Sandbox::new();
    let two_rewards = format!("--env quirks:TwoRewards {LIMITED}");
    sandbox.fail(&format!("train {two_rewards}"), 1, &["not a number", "wrappers", "LinearReward"]);
    let wrappers = r#"[{name="quirks:Weighed",weights=[0,5]},{name="ClipReward",min_reward=0,max_reward=2}]"#;
    train_briefly(&sandbox, &format!("{two_rewards} --set wrappers={wrappers}"));
    assert_eq!(sandbox.json("eval run --json")["eval_return_mean"], 20.0);

    for (wrappers, said) in [
        (r#"["Absent"]"#, "gymnasium.wrappers has no class or function 'Absent'"),
        (r#"[{name="quirks.Weighed",wait=1}]"#, "unexpected keyword argument 'wait'"),
        ("[3]", "wrappers has 3"),
    ] {
        sandbox.fail(&format!("train {two_rewards} --set wrappers={wrappers}"), 2, &[said]);
    }
    sandbox.fail(r#"train --env CartPole-v1 --set wrappers=["ClipReward"]"#, 2, &["gymnasium:CartPole-v1"]);
}

#[test]
fn copies_that_share_a_simulator_are_kept_apart_unless_the_user_says_otherwise() {
    let sandbox = Sandbox::new();
    assert!(final_return(&sandbox, "--env quirks:Shared-v0 --envs 2 --set eval.envs=3") > LEARNED);
    let together = sandbox.json("eval run --json --set env_processes=1");
    assert!(together["eval_return_mean"].as_f64().unwrap() < 3.0 * LEARNED);
}

#[test]
fn slow_copies_get_a_process_each_and_learn_what_they_would_in_one() {
    let run = |options: &str| {
        let sandbox = Sandbox::new();
        let located = "--env quirks:Located-v0 --envs 3 --set env_kwargs.sleep=0.003 --set adapt=false";
        train_briefly(&sandbox, &format!("{located} --set eval.episodes=0 {options}"));
        let processes: HashSet<_> = sandbox.text("processes.txt").lines().map(str::to_owned).collect();
        (processes.len(), covey_actor::PolicyFile::decode(&sandbox.weights("run")).unwrap().weights.tensors)
    };
    let [apart, paired, together] = ["", "--set env_processes=2", "--set env_processes=1"].map(run);
    assert_eq!([apart.0, paired.0, together.0], [3, 2, 1]);
    assert!(apart.1 == together.1 && paired.1 == together.1);
}

#[test]
fn an_environment_that_allows_one_copy_trains_with_no_evaluation_and_is_told_so() {
    for when in ["init", "reset"] {
        let sandbox = Sandbox::new();
        let env = format!("--env quirks:OneSeat-v0 --set env_kwargs.when={when}");
        let said = ["BlockingIOError", "copy 1 of actor 0", "eval.episodes=0"];
        sandbox.fail(&format!("train {SMALL_SAC} {env}"), 1, &said);
        sandbox.succeed(&format!("train {SMALL_SAC} {env} --set eval.episodes=0"));
        assert!(sandbox.summary("run")["eval_return_mean"].is_null());
        assert!(sandbox.json("eval run --json")["eval_return_mean"].as_f64().unwrap() > LEARNED);
        // The two copies race for the seat.
        sandbox.fail("eval run --set eval.envs=2", 1, &["of the evaluation, as it started", "eval.envs=1"]);
    }
}

#[test]
fn every_copy_gets_its_time_to_close_and_killing_one_is_reported() {
    let all_closed = |sandbox: &Sandbox| {
        let [opened, closed] = ["opened.txt", "closed.txt"].map(|file| sandbox.text(file).lines().count());
        assert_eq!(opened, closed);
        closed
    };
    let launcher = "--env quirks:Launcher-v0";
    let sandbox = Sandbox::new();
    train_briefly(&sandbox, &format!("{launcher} --set eval.episodes=10 --set env_processes=1"));
    assert_eq!(all_closed(&sandbox), 11);

    let sandbox = Sandbox::new();
    sandbox.fail(
        &format!("train {launcher} --set env_kwargs.fails=true --set env_timeout_seconds=3"),
        1,
        &["it hangs"],
    );
    assert_eq!(all_closed(&sandbox), 1);

    let stuck = "--set env_kwargs.seconds=3600 --set env_timeout_seconds=4 --set eval.episodes=0";
    assert!(
        train_briefly(&Sandbox::new(), &format!("{launcher} {stuck}")).contains("killed, because a copy took over 4 s")
    );
    train_briefly(&Sandbox::new(), "--env quirks:Pooled-v0");
}

#[test]
fn a_copy_that_fails_is_restarted_as_often_as_allowed_and_its_episode_is_truncated() {
    let mortal = "train --algo dqn --env quirks:Mortal --lockstep --steps 300 --set adapt=false --set warmup_steps=290 \
                  --set hidden=[8] --set eval={every=0,episodes=15,envs=1,probe_episodes=0} --out run --overwrite";
    let sandbox = Sandbox::new();
    sandbox.fail(mortal, 1, &["lost the simulator", "env_restarts"]);
    sandbox.fail(&format!("{mortal} --set env_restarts=1"), 1, &["restarted 1 times"]);
    for how in ["raise", "crash"] {
        sandbox.succeed(&format!("{mortal} --set env_restarts=2 --set env_kwargs.how={how}"));
        let summary = sandbox.summary("run");
        // An evaluation plays a broken episode again, and a broken training episode is not reported.
        assert!(summary["env_steps"] == 300 && summary["eval_return_min"] == 10.0, "{summary}");
        assert_eq!(sandbox.last_metric("run", "train_return_mean"), 10.0);
        let lengths: Vec<_> = sandbox.replay("run").iter().map(|episode| episode.observations.len() - 1).collect();
        assert_eq!(lengths.iter().filter(|&&length| length == 4).count(), 2, "{lengths:?}");
        assert!(sandbox.replay("run").iter().all(|episode| episode.is_terminal == (episode.observations.len() == 11)));
    }
}

#[test]
fn the_global_generators_are_seeded() {
    let weights = |seed: u32| {
        let sandbox = Sandbox::new();
        train_briefly(&sandbox, &format!("--env quirks:Unseeded-v0 --envs 2 --seed {seed}"));
        (sandbox.weights("run"), sandbox.last_metric("run", "eval_return_mean"))
    };
    let first = weights(1);
    assert!(first == weights(1) && first.1 != weights(2).1);
}

#[test]
fn an_interface_or_a_space_that_cannot_work_is_named_with_what_to_change() {
    let sandbox = Sandbox::new();
    for name in ["FourAnswers-v0", "NoSeed-v0"] {
        sandbox.fail(&format!("train --env quirks:{name}"), 1, &["old Gym interface", "terminated, truncated"]);
    }
    // This stands in for the gym package, whose own registry is a dict too.
    std::fs::write(sandbox.path("gym.py"), "class envs: registry = {'Old-v0': 1}\nclass Env: pass").unwrap();
    std::fs::write(sandbox.path("old.py"), "import gym").unwrap();
    sandbox.fail("train --env old:Old-v0", 2, &["registered with the gym package", "old Gym interface"]);
    for dtype in ["float32", "float16", "int64", "int32"] {
        sandbox.fail(
            &format!("train --algo sac --env quirks:Widest --set env_kwargs.dtype={dtype}"),
            2,
            &["unbounded"],
        );
    }
    std::fs::write(sandbox.path("sitecustomize.py"), "import sys; sys.version_info = (3, 9, 0)").unwrap();
    sandbox.fail("PYTHONPATH=. train --env Hopper-v5", 1, &["needs Python 3.10"]);
}

#[test]
fn what_would_spoil_a_result_gets_a_warning() {
    let sandbox = Sandbox::new();
    let log = train_briefly(&sandbox, &format!("--env quirks:normalized {LIMITED}"));
    for word in ["NormalizeObservation", "normalize_observations", "NormalizeReward", "scaling.return_std"] {
        assert!(log.contains(word), "{log}");
    }
    let log = train_briefly(&sandbox, &format!("--env quirks:Briefed {LIMITED}"));
    assert!(log.contains("observation.mission is a Text space, not an array, so it is left out"), "{log}");
    assert!(!train_briefly(&sandbox, "--env quirks:Echo-v0").contains("WARN"));
}

#[test]
fn an_endless_evaluation_says_how_far_it_is_and_names_the_time_limit() {
    let sandbox = Sandbox::new();
    let endless = "--env quirks:Pendulum --set eval.max_steps=1e12 --set eval.episodes=2";
    let run = sandbox.start(&format!("train {SMALL_SAC} {endless} --set steps=60"));
    run.says("set max_episode_steps");
    run.says("60/60 steps, trained: evaluating: 0 of 2 episodes done, at step ");
}

#[test]
fn numbers_in_info_reach_the_metrics_up_to_the_limit() {
    let sandbox = Sandbox::new();
    final_return(&sandbox, "--env quirks:Talkative-v0 --set log.every=100");
    let last = |key| sandbox.last_metric("run", key);
    let reported = ["info_seven", "info_parts.<b>two</b>", "info_my_return_\n\"", "train_episode_length"];
    assert_eq!(reported.map(last), [7.0, 2.0, 3.0, 10.0]);
    let metrics = sandbox.metrics("run");
    assert!(metrics[0]["train_success_rate"].as_f64().unwrap() < 0.6 && last("train_success_rate") > 0.6);
    assert!(metrics[0].get("info_name").is_none() && metrics[0].get("info_nan").is_none());

    let log = train_briefly(&sandbox, "--env quirks:Talkative-v0 --set env_kwargs.keys=100");
    let line = sandbox.metrics("run").remove(0);
    assert_eq!(line.as_object().unwrap().keys().filter(|key| key.starts_with("info_")).count(), 64);
    assert_eq!(log.matches("a run logs 64 keys").count(), 1, "{log}");
}

#[test]
fn an_atari_game_is_known_by_what_it_is() {
    let sandbox = Sandbox::new();
    std::fs::write(sandbox.path("game.py"), "import ale_py, gymnasium\npong = lambda: gymnasium.make('ALE/Pong-v5')")
        .unwrap();
    for name in ["ALE/Pong", "ale_py:Pong-v4", "game.py:pong"] {
        sandbox
            .succeed(&format!("train --algo dqn --env {name} --steps 5 --set eval.episodes=0 --out run --overwrite"));
        let policy = covey_actor::PolicyFile::decode(&sandbox.weights("run")).unwrap();
        let settings = &policy.settings;
        assert_eq!(policy.schema.observation()[0].shape, [84, 84], "{name}");
        assert!(settings["frame_stack"] == 4.into() && settings["clip_rewards"] == true.into(), "{name}");
        assert!(settings["eval"]["epsilon"] == 0.05.into() && settings["adapt"] == false.into(), "{name}");
    }
    sandbox.succeed("train --resume run --steps 10");
}

#[test]
fn an_error_of_the_learner_does_not_wait_for_an_actor_or_blame_one() {
    let sandbox = Sandbox::new();
    let mut run = sandbox.start("train --algo sac --env quirks:Echo-v0 --steps 1500 --set reward.scale=1e30");
    run.exits_with(1);
    let log = run.log("err");
    assert!(log.contains("diverged") && !log.contains("silent"), "{log}");
}
