//! Shards, a learner and actors as separate processes.

use serde_json::Value;

use crate::harness::{Process, Sandbox, free_address};

const ENDLESS: &str = "--algo sac --env Pendulum-v1 --steps 1e9 --set hidden=[8] --set eval.every=0 --out run";

fn learner(sandbox: &Sandbox, shards: &str, options: &str) -> (Process, String) {
    let learner = sandbox.start(&format!("learner --listen 127.0.0.1:0 --replay {shards} {options}"));
    let address = learner.address();
    learner.says("training");
    (learner, address)
}

#[test]
fn two_shards_and_two_actors_learn_pendulum_whatever_order_they_start_in() {
    let sandbox = Sandbox::new();
    let [address, first, second] = [(); 3].map(|()| free_address());
    let mut actors = [1, 3].map(|envs| sandbox.start(&format!("actor --learner {address} --envs {envs}")));
    actors[0].says("waiting for the learner");
    let _first = sandbox.start(&format!("replay --listen {first}"));
    let run = "--algo sac --env Pendulum-v1 --steps 10000 --out run";
    let mut learner = sandbox.start(&format!("learner --listen {address} --replay {first},{second} {run}"));
    learner.says(&format!("waiting for replay shard {second}"));
    assert_eq!(sandbox.json(&format!("status {address} --json"))["state"], "starting");
    let _second = sandbox.start(&format!("replay --listen {second}"));

    learner.exits_with(0);
    for actor in &mut actors {
        actor.exits_with(0);
        assert!(!actor.log("err").contains("steps, 0 of them"));
    }
    let summary = sandbox.summary("run");
    let number = |key: &str| summary[key].as_f64().unwrap();
    let warmup =
        sandbox.text("run/config.toml").parse::<toml::Table>().unwrap()["warmup_steps"].as_integer().unwrap() as f64;
    assert!(number("eval_return_mean") > -200.0 && number("eval_episodes") == 100.0, "{summary}");
    assert!((number("updates") / (number("env_steps") - warmup) - 1.0).abs() < 0.02, "{summary}");
    let stored = [0, 1].map(|shard| summary["replay_stored"][shard].as_u64().unwrap());
    assert!(stored[0] + stored[1] == 10_000 && stored[0].min(stored[1]) > 4000, "{summary}");
    assert_eq!(sandbox.json(&format!("status {first} --json"))["tables"], Value::Array(vec![]));
}

#[test]
fn the_ratio_holds_in_mid_run_and_status_shows_who_is_there() {
    let sandbox = Sandbox::new();
    let (_shard, shard_address) = sandbox.shard();
    let (_learner, address) =
        learner(&sandbox, &shard_address, &format!("{ENDLESS} --set utd=3 --set warmup_steps=100"));
    assert_eq!(sandbox.status_when(&address, |_| true)["waiting_for"], "an actor to join");

    let mut actors = [(); 2].map(|()| sandbox.start(&format!("actor --learner {address} --envs 2")));
    for updates in [300, 1500, 3000] {
        let status = sandbox.status_when(&address, |status| {
            status["updates"].as_u64() > Some(updates) && status["actors"][1]["envs"] == 2
        });
        let lead = status["env_steps"].as_f64().unwrap() - 100.0 - status["updates"].as_f64().unwrap() / 3.0;
        assert!((0.0..=129.0).contains(&lead), "{status}");
    }
    let text = sandbox.succeed(&format!("status {address}"));
    assert!(text.contains("sac on Pendulum-v1") && text.contains(&shard_address) && text.contains("actor 1"), "{text}");
    assert!(sandbox.json(&format!("status {shard_address} --json"))["tables"][0]["stored"].as_u64() > Some(1000));

    actors[0].signal("TERM");
    actors[0].exits_with(0);
}

#[test]
fn a_dead_actors_steps_go_to_another_and_the_run_ends_on_its_count() {
    let sandbox = Sandbox::new();
    let (_shard, shard_address) = sandbox.shard();
    let (mut learner, address) =
        learner(&sandbox, &shard_address, "--algo sac --env Pendulum-v1 --steps 5000 --out run");
    let first = sandbox.start(&format!("actor --learner {address}"));
    sandbox.status_when(&address, |status| status["updates"].as_u64() > Some(0));
    drop(first);
    sandbox.succeed(&format!("actor --learner {address}"));
    learner.exits_with(0);
    assert_eq!(sandbox.summary("run")["env_steps"], 5000);
}

#[test]
fn every_actor_exits_0_even_if_the_run_is_over_in_a_moment() {
    let sandbox = Sandbox::new();
    let address = free_address();
    let (_shard, shard_address) = sandbox.shard();
    let mut actors = [(); 4].map(|()| sandbox.start(&format!("actor --learner {address} --patience 20")));
    actors.iter().for_each(|actor| actor.says("waiting for the learner"));
    sandbox.succeed(&format!(
        "learner --listen {address} --replay {shard_address} --algo sac --env Pendulum-v1 --steps 10"
    ));
    actors.iter_mut().for_each(|actor| actor.exits_with(0));
}

#[test]
fn nothing_waits_for_ever_for_a_peer_that_is_gone() {
    let sandbox = Sandbox::new();
    let nobody = free_address();
    sandbox.fail(&format!("actor --learner {nobody} --patience 1"), 1, &[&nobody, "no answer"]);
    sandbox.fail(
        &format!("learner --listen 127.0.0.1:0 --replay {nobody} --patience 1 {ENDLESS}"),
        1,
        &[&nobody, "no answer"],
    );
    sandbox.fail(&format!("status {nobody}"), 1, &[&nobody]);
    assert!(!sandbox.path("run").exists());

    let (shard, shard_address) = sandbox.shard();
    sandbox.fail(&format!("actor --learner {shard_address}"), 1, &["perhaps a replay shard"]);
    let (mut learner, address) = learner(&sandbox, &shard_address, &format!("{ENDLESS} --patience 2"));
    let mut actor = sandbox.start(&format!("actor --learner {address} --patience 2"));
    sandbox.status_when(&address, |status| status["updates"].as_u64() > Some(0));
    drop(shard);
    learner.exits_with(1);
    actor.exits_with(1);
    assert!(
        learner.log("err").contains("no replay shard has answered") && sandbox.path("run/policy.safetensors").exists()
    );
}

#[test]
fn dqn_plays_atari_across_two_shards_past_replays_capacity() {
    let sandbox = Sandbox::new();
    let (_first, first) = sandbox.shard();
    let (_second, second) = sandbox.shard();
    let options = "--algo dqn --env ALE/Breakout-v5 --steps 1200 --set warmup_steps=800 --set replay.capacity=400 \
                   --set eval.episodes=1 --set eval.max_steps=50 --out run";
    let (mut learner, address) = learner(&sandbox, &format!("{first},{second}"), options);
    sandbox.succeed(&format!("actor --learner {address} --envs 2"));
    learner.exits_with(0);
    let summary = sandbox.summary("run");
    assert_eq!((&summary["updates"], &summary["replay_stored"]), (&100.into(), &[200, 200].into()));
    let policy = covey_actor::PolicyFile::decode(&sandbox.weights("run")).unwrap();
    let screen = &policy.schema.observation()[0];
    assert_eq!((screen.dtype, &screen.shape[..]), (covey_proto::Dtype::Uint8, &[84, 84][..]));
    assert_eq!(policy.weights.tensors["q.image0.conv0.0.weight"].0, [1, 8 * 8 * 4, 32]);
}
