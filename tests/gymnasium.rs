//! Environments that run in the Python worker: every kind of space, and every way to go wrong.

use serde_json::Value;

use crate::harness::Sandbox;

const QUICK: &str = "--lockstep --set warmup_steps=100 --set utd=1 --set hidden=[32] --set batch_size=32 --set learning_rate=3e-3 \
                     --set optimizer.kind=adam --set optimizer.epsilon=1e-8 --set eval.episodes=30 --out run --overwrite";

fn final_return(sandbox: &Sandbox, run: &str) -> f64 {
    sandbox.succeed(&format!("train {QUICK} {run}"));
    sandbox.summary("run")["eval_return_mean"].as_f64().unwrap()
}

#[test]
fn every_kind_of_observation_trains() {
    let sandbox = Sandbox::new();
    for kind in ["discrete", "multi-discrete", "multi-binary", "int16", "float16", "image", "nested"] {
        let found = final_return(
            &sandbox,
            &format!("--algo dqn --env puzzles:Cue-v0 --set env_kwargs.kind={kind} --steps 600 --envs 3"),
        );
        assert_eq!(found, 1.0, "{kind}");
    }
    let nested = "--env puzzles:Cue-v0 --set env_kwargs.kind=nested --steps 1000";
    assert_eq!(final_return(&sandbox, &format!("--algo meanq {nested}")), 1.0);
    // Acting blindly earns a third at best.
    assert!(
        final_return(
            &sandbox,
            &format!("--algo sac {nested} --set env_kwargs.continuous=true --set temperature.initial=0.1")
        ) > 0.7
    );
}

#[test]
fn stacked_frames_mean_the_same_to_the_actor_replay_and_evaluation() {
    let sandbox = Sandbox::new();
    let with_frames = |frames| {
        final_return(
            &sandbox,
            &format!("--algo dqn --env puzzles:Recall-v0 --steps 800 --envs 3 --set frame_stack={frames}"),
        )
    };
    assert!(with_frames(1) < 0.6 && with_frames(3) == 1.0);
}

#[test]
fn actions_keep_the_environments_scale_in_the_warm_up_and_after() {
    let sandbox = Sandbox::new();
    // Without the probe, which samples, the last action is the evaluation's. An earlier evaluation would mix its
    // actions with the actor's.
    final_return(&sandbox, "--algo sac --env puzzles:Dial-v0 --steps 1500 --set eval={every=0,probe_episodes=0}");
    let played: Vec<f64> = sandbox.text("played.txt").lines().map(|line| line.parse().unwrap()).collect();
    assert!(played[..100].iter().any(|&action| action < 30.0) && played[..100].iter().any(|&action| action > 270.0));
    let exploring = played[1400..1500].iter().sum::<f64>() / 100.0;
    assert!(
        (exploring - 240.0).abs() < 15.0 && (played.last().unwrap() - 240.0).abs() < 15.0,
        "{exploring}, {:?}",
        played.last()
    );
}

#[test]
fn a_time_limit_bootstraps_from_the_last_observation_and_a_terminal_state_does_not() {
    // With gamma 0.5, the two states are worth 1 and 2 if the last step bootstraps from its own
    // observation, 0.5 and 1 if it does not bootstrap, and 2/3 and 4/3 from the next episode's first.
    for (ending, mean_value) in [("truncated", 1.5), ("terminated", 0.75), ("both", 0.75)] {
        let sandbox = Sandbox::new();
        let run = format!(
            "--algo dqn --env puzzles:Clock-v0 --set env_kwargs.ending={ending} --set gamma=0.5 --set target.every_updates=20"
        );
        final_return(&sandbox, &format!("{run} --steps 1300 --envs 2"));
        let metrics = sandbox.text("run/metrics.jsonl");
        let last: Value = serde_json::from_str(metrics.lines().rfind(|line| line.contains("q_mean")).unwrap()).unwrap();
        assert!((last["q_mean"].as_f64().unwrap() - mean_value).abs() < 0.05, "{ending}: {last}");
        assert_eq!(sandbox.summary("run")["replay_stored"][0], 1300);
    }
}

#[test]
fn untidy_types_and_printing_give_the_same_weights_as_clean_float32() {
    let sandbox = Sandbox::new();
    let [tidy, untidy] = [true, false].map(|tidy| {
        final_return(&sandbox, &format!("--algo sac --env puzzles:Drift-v0 --set env_kwargs.tidy={tidy} --steps 300"));
        covey_actor::PolicyFile::decode(&sandbox.weights("run")).unwrap().weights.tensors
    });
    assert!(tidy == untidy);
}

#[test]
fn box2d_and_minatar_run() {
    let sandbox = Sandbox::new();
    for run in [
        "--algo dqn --env LunarLander-v3",
        "--algo sac --env LunarLander-v3 --set env_kwargs.continuous=true",
        "--algo meanq --env MinAtar/Breakout-v1",
    ] {
        final_return(&sandbox, &format!("{run} --steps 150 --set eval.episodes=2"));
        assert_eq!(sandbox.summary("run")["updates"], 50);
    }
}

#[test]
fn a_faulty_environment_ends_in_an_error_that_names_it_and_the_cause() {
    let cases = [
        ("raise", 1, "ZeroDivisionError: division by zero\n  File"),
        ("exit", 1, "SystemExit: 3"),
        ("crash", 1, "died in step() (signal: 9"),
        ("hang --set env_timeout_seconds=3", 1, "it hangs: step() gave no answer in 3 s"),
        ("not-a-number", 1, "observation.x[0][1] = NaN"),
        ("shape", 1, "observation.x has shape (3,), but its space declares (2,)"),
        ("text", 1, "'fast', not numbers"),
        ("missing", 1, "no part observation.x"),
        ("range", 1, "observation.gear[0] = 3 is outside [0, 2]"),
        ("fraction", 1, "holds 0.5"),
        ("reward", 1, "the reward inf"),
        ("no-reward", 1, "the reward None"),
        ("old-api", 1, "not (observation, reward, terminated, truncated, info)"),
        ("text-space", 2, "is a Text space"),
        ("raise --set env_kwargs.colour=red", 2, "unexpected keyword argument 'colour'"),
    ];
    let train =
        |fault| format!("train --algo sac --env faulty:Faulty-v0 --steps 1000 {QUICK} --set env_kwargs.fault={fault}");
    for (fault, status, cause) in cases {
        Sandbox::new().fail(&train(fault), status, &["environment \"faulty:Faulty-v0\"", cause]);
    }
    // These are no faults of the environment, so the error names the method, and others that fit.
    Sandbox::new().fail(&train("unbounded"), 2, &["sac needs bounds", "action_bounds", "ppo"]);
    Sandbox::new().fail(&train("multi"), 2, &["sac needs continuous actions", "dqn"]);
}

#[test]
fn a_loss_that_stops_being_finite_ends_the_run_and_is_never_saved() {
    let sandbox = Sandbox::new();
    let line = format!(
        "train --algo sac --env faulty:Faulty-v0 --steps 1000 {QUICK} --set env_kwargs.fault=huge \
         --set scaling.return_std=0 --set checkpoint.every=150"
    );
    sandbox.fail(&line, 1, &["diverged at update 1", "critic_loss is inf"]);
    assert!(
        covey_actor::PolicyFile::decode(&sandbox.weights("run")).is_ok() && !sandbox.path("run/summary.json").exists()
    );
}

#[test]
fn what_is_missing_comes_with_the_way_to_get_it() {
    let sandbox = Sandbox::new();
    sandbox.fail(
        "COVEY_PYTHON=./no-python train --algo sac --env Hopper-v5",
        1,
        &["no-python", "pip install gymnasium", "COVEY_PYTHON"],
    );
    sandbox.fail("train --algo sac --env Hoper-v5", 2, &["Did you mean", "Hopper"]);
    sandbox.fail("train --algo sac --env absent:Thing-v0", 2, &["no Python module 'absent'", "PYTHONPATH"]);

    let cases = [
        ("gymnasium", "Hopper-v5", "gymnasium"),
        ("mujoco", "Hopper-v5", "'gymnasium[mujoco]'"),
        ("ale_py", "ALE/Pong-v5", "ale-py"),
        ("minatar", "MinAtar/Breakout-v1", "minatar"),
    ];
    for (module, env, package) in cases {
        // Python treats a module that is None in sys.modules as not installed.
        std::fs::create_dir(sandbox.path(&format!("no-{module}"))).unwrap();
        std::fs::write(
            sandbox.path(&format!("no-{module}/sitecustomize.py")),
            format!("import sys; sys.modules[{module:?}] = None"),
        )
        .unwrap();
        sandbox.fail(
            &format!("PYTHONPATH=no-{module} train --algo sac --env {env}"),
            1,
            &[env, &format!("-m pip install {package}")],
        );
    }
}
