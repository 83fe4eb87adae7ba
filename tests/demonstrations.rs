//! A dataset that keeps its share of each batch, offline runs that go on online, and the settings around both.

use std::fs;

use serde_json::Value;

use crate::harness::{Sandbox, eventually, free_address};

const TINY: &str = "--set hidden=[8] --set batch_size=16 --set eval.episodes=0 --set warmup_steps=50 --set utd=1";

/// Records three episodes of an untrained policy.
fn record(sandbox: &Sandbox, env: &str, file: &str) {
    sandbox.succeed(&format!("train --env {env} --steps 1 --set eval.episodes=0 --out untrained --overwrite"));
    sandbox.succeed(&format!("eval untrained --episodes 3 --set eval.epsilon=1 --record {file}"));
}

fn config(sandbox: &Sandbox, run: &str) -> toml::Table {
    sandbox.text(&format!("{run}/config.toml")).parse().unwrap()
}

#[test]
fn every_off_policy_method_keeps_the_share_long_after_replay_has_wrapped() {
    let sandbox = Sandbox::new();
    let envs = ["covey/GustyGrid-v0", "CartPole-v1", "Pendulum-v1"];
    envs.iter().enumerate().for_each(|(index, env)| record(&sandbox, env, &format!("{index}.npz")));
    let listed = sandbox.json("algos --json");
    for entry in listed.as_array().unwrap().iter().filter(|entry| entry["on_policy"] != true) {
        let index = if entry["tabular"] == true { 0 } else { 1 + usize::from(entry["actions"][0] != "discrete") };
        let name = entry["name"].as_str().unwrap();
        // A batch of r2d2 is two sequences.
        let more = if name == "r2d2" { "--set memory.sequence=8" } else { "" };
        sandbox.succeed(&format!(
            "train --algo {name} --env {} --dataset {index}.npz {TINY} {more} --steps 250 --shards 2 --set utd=0.25 \
             --set replay={{capacity=60,dataset_share=0.5,disk=false}} --set log.every=100 --out run --overwrite",
            envs[index]
        ));
        let summary = sandbox.summary("run");
        let stored: u64 = summary["replay_stored"].as_array().unwrap().iter().filter_map(Value::as_u64).sum();
        let dataset_steps = summary["dataset_steps"].as_u64().unwrap();
        assert!(summary["env_steps"] == 250 && stored > dataset_steps && stored <= dataset_steps + 60, "{summary}");
        let shares: Vec<_> = sandbox.metrics("run").iter().filter_map(|line| line["dataset_share"].as_f64()).collect();
        assert!(!shares.is_empty() && shares.iter().all(|&share| share == 0.5), "{name}: {shares:?}");
    }
}

#[test]
fn a_dataset_with_a_share_still_teaches_once_a_preloaded_one_has_been_evicted() {
    let sandbox = Sandbox::new();
    // In the run's own steps the pole stays up for a reward of 1. These steps earn 100, and end at once.
    let steps: String = (0..50).map(|step| format!("0,0,0,0,{},100,1,0,0,0,0\n", step % 2)).collect();
    let titles = "obs_0,obs_1,obs_2,obs_3,action,reward,terminated,next_obs_0,next_obs_1,next_obs_2,next_obs_3";
    fs::write(sandbox.path("rich.csv"), format!("{titles}\n{steps}")).unwrap();
    let [kept, evicted] = [0.25, 0.0].map(|share| {
        sandbox.succeed(&format!(
            "train --algo dqn --env CartPole-v1 --dataset rich.csv {TINY} --steps 3000 --lockstep --set gamma=0 \
             --set loss=squared --set learning_rate=0.01 --set replay={{capacity=100,dataset_share={share}}} --out run --overwrite"
        ));
        sandbox.last_metric("run", "q_mean")
    });
    // A quarter of 100 and three quarters of 1 make 25.75.
    assert!((kept - 25.75).abs() < 1.0 && (evicted - 1.0).abs() < 0.1, "{kept} with a share, {evicted} without");
}

#[test]
fn a_run_with_a_share_and_a_safe_start_resumes_to_the_bit_without_its_file() {
    let sandbox = Sandbox::new();
    record(&sandbox, "Pendulum-v1", "demos.npz");
    let run = format!(
        "train --algo rlpd --env Pendulum-v1 --dataset demos.npz {TINY} --lockstep --shards 2 --set prioritized=true \
         --set safe_start=true --set pretrain_updates=50 --set replay.capacity=100 --set schedule_steps=1000"
    );
    sandbox.succeed(&format!("{run} --steps 640 --out unbroken"));
    sandbox.succeed(&format!("{run} --steps 320 --out run"));
    fs::remove_file(sandbox.path("demos.npz")).unwrap();
    sandbox.succeed("train --resume run --steps 640");
    let tensors = |run| covey_agents::Snapshot::decode(&sandbox.weights(run)).unwrap().tensors;
    assert!(tensors("run") == tensors("unbroken"));
    assert_eq!(sandbox.summary("run")["dataset_steps"], 600);

    fs::remove_dir_all(sandbox.path("run/replay")).unwrap();
    sandbox.fail("train --resume run --steps 700", 2, &["demos.npz", "No such file"]);
    sandbox.succeed("eval untrained --episodes 2 --record demos.npz");
    sandbox.fail("train --resume run --steps 700", 2, &["now has 400 steps in place of 600"]);
}

#[test]
fn a_stored_run_goes_on_with_its_dataset_and_its_corrections() {
    let sandbox = Sandbox::new();
    sandbox.copy_fixture("format-1/rlpd", "run");
    sandbox.succeed("train --resume run --steps 100 --actors 1");
    let summary = sandbox.summary("run");
    assert!(summary["dataset_steps"] == 20 && summary["corrections"] == 12 && summary["env_steps"] == 100, "{summary}");
    // Half a batch is 32 rows, which takes all 20 and all 12.
    assert_eq!(sandbox.last_metric("run", "dataset_share"), 0.5);
}

#[test]
fn a_shard_that_comes_back_empty_gets_its_part_again_and_the_tables_go_with_the_run() {
    let sandbox = Sandbox::new();
    record(&sandbox, "Pendulum-v1", "demos.npz");
    let addresses = [(); 2].map(|()| free_address());
    let start_shard = |index: usize| sandbox.start(&format!("replay --listen {}", addresses[index]));
    let mut shards = [0, 1].map(start_shard);
    let learner_line = |steps: &str| {
        format!(
            "learner --algo sac --env Pendulum-v1 --dataset demos.npz {TINY} --set replay.dataset_share=0.5 --steps {steps} \
             --set schedule_steps=1000 --replay {} --listen 127.0.0.1:0 --out run",
            addresses.join(",")
        )
    };
    let mut learner = sandbox.start(&learner_line("1e9"));
    let actor = sandbox.start(&format!("actor --learner {}", learner.address()));
    let tables = |index: usize| {
        sandbox.try_json(&format!("status {} --json", addresses[index])).map(|status| status["tables"].clone())
    };
    let has_its_part = |index: usize| {
        let is_part = |table: &Value| table["table"].as_str().unwrap().ends_with("/dataset") && table["stored"] == 300;
        tables(index)?.as_array()?.iter().any(is_part).then_some(())
    };
    let lines = || fs::read_to_string(sandbox.path("run/metrics.jsonl")).map_or(0, |text| text.lines().count());
    eventually("it trains", || has_its_part(0).and(has_its_part(1)).filter(|()| lines() > 0));

    shards[1].kill();
    shards[1] = start_shard(1);
    eventually("the part is back", || has_its_part(1));
    let lines_before = lines();
    eventually("it trains on", || (lines() > lines_before + 1).then_some(()));
    learner.signal("TERM");
    learner.exits_with(1);
    drop(actor);
    assert_eq!(sandbox.last_metric("run", "dataset_share"), 0.5);

    sandbox.succeed(&learner_line("100"));
    assert_eq!([tables(0), tables(1)], [(); 2].map(|()| Some(Value::Array(Vec::new()))));
}

#[test]
fn auto_chooses_by_what_the_run_does_with_its_dataset() {
    let sandbox = Sandbox::new();
    for (env, length, algo, share) in [
        ("Pendulum-v1", "--steps 1", "rlpd", 0.5),
        ("Pendulum-v1", "--updates 1", "td3-bc", 0.0),
        ("CartPole-v1", "--steps 1", "dqn", 0.5),
        ("CartPole-v1", "--updates 1", "cql", 0.0),
        ("CartPole-v1", "--updates 1 --set memory.kind=lstm", "r2d2", 0.0),
    ] {
        record(&sandbox, env, "demos.npz");
        sandbox.succeed(&format!(
            "train --env {env} --dataset demos.npz {length} --set eval.episodes=0 --out run --overwrite"
        ));
        let config = config(&sandbox, "run");
        assert_eq!((config["algo"].as_str(), config["replay"]["dataset_share"].as_float()), (Some(algo), Some(share)));
        let alpha = config.get("conservative").map(|table| table["alpha"].as_float().unwrap());
        assert!(alpha.is_none_or(|alpha| (alpha > 0.0) == (algo != "dqn")), "{algo}: {alpha:?}");
    }
}

#[test]
fn init_carries_an_offline_run_on_online_with_its_dataset() {
    let sandbox = Sandbox::new();
    sandbox.record_expert("--algo sac --env Pendulum-v1 --steps 8000");
    let offline = sandbox.final_return("--env Pendulum-v1 --dataset expert.npz --updates 6000");
    fs::rename(sandbox.path("run"), sandbox.path("offline")).unwrap();
    let online = sandbox.final_return("--init offline --steps 3000");
    // Random play earns about -1200, so no warm-up came first.
    let first_return = sandbox.metrics("run").iter().find_map(|line| line["train_return_mean"].as_f64()).unwrap();
    assert!(offline > -250.0 && online > -250.0 && first_return > -500.0, "{offline}, {first_return}, {online}");
    assert_eq!(
        (sandbox.summary("run")["algo"].as_str(), sandbox.last_metric("run", "dataset_share")),
        (Some("td3-bc"), 0.5)
    );

    fs::remove_file(sandbox.path("expert.npz")).unwrap();
    sandbox.fail("train --init offline --steps 1 --out other", 2, &["expert.npz", "is gone"]);
    sandbox.succeed("train --init offline --steps 1 --set dataset=\"\" --out other");
}

#[test]
fn settings_that_make_no_sense_are_refused_with_the_reason() {
    let sandbox = Sandbox::new();
    record(&sandbox, "CartPole-v1", "demos.npz");
    for (options, said) in [
        ("--env Pendulum-v1 --set replay.dataset_share=1.5", "it must be 0 to 1"),
        ("--env Pendulum-v1 --set replay.dataset_share=nan", "it must be 0 to 1"),
        ("--env Pendulum-v1 --set replay.max_corrections=0", "replay.max_corrections is 0"),
        ("--algo ppo --env Pendulum-v1 --set replay.dataset_share=0.5", "cannot use a dataset"),
        ("--env Pendulum-v1 --set safe_start=true", "pass --dataset or --init"),
        (
            "--algo dqn --env CartPole-v1 --dataset demos.npz --set safe_start=true --set exploration.epsilon_end=0.1",
            "no random action",
        ),
        ("--algo sac --env Pendulum-v1 --set augment.shift=4", "no image is observed"),
        ("--algo sac --env camera:Chase --set augment.shift=48", "a side of 48 pixels"),
        ("--algo ppo --env camera:Chase --set augment.shift=4", "learn from replay"),
        ("--algo mbpo --env camera:Chase", "has an image"),
        ("--algo mbpo --env Pendulum-v1 --set n_step=3", "single steps"),
        ("--algo mbpo --env Pendulum-v1 --set model.alive_low=[0,0,0,0]", "4 bounds, for 3 observed numbers"),
        ("--algo mbpo --env Pendulum-v1 --set model.horizon=[5,2]", "the shorter first"),
        ("--algo mbpo --env Pendulum-v1 --set model.patience=-1", "model.patience"),
        ("--algo mbpo --env Pendulum-v1 --set model.hidden=[1000000,1000000]", "the models are too large"),
        ("--algo iql --env Pendulum-v1 --set expectile=1", "below 1"),
    ] {
        sandbox.fail(&format!("train {options} --out run"), 2, &[said]);
    }
}
