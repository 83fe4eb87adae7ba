//! Actors that are far away, or many. `benches/cluster.py` measures what either costs.

use std::time::Duration;

use serde_json::Value;

use crate::harness::{Process, Sandbox};
use crate::relay::Relay;

const RUN: &str = "--algo sac --env Pendulum-v1 --set hidden=[8] --set batch_size=8 --set warmup_steps=10 \
                   --set eval.episodes=0 --set utd=1 --actors 0 --listen 0 --out run";

fn with_distant_actor(sandbox: &Sandbox, options: &str) -> [Process; 2] {
    let learner = sandbox.start(&format!("train {RUN} --steps 1e9 {options}"));
    let relay = Relay::delayed(&learner.address(), Duration::from_millis(100));
    [learner, sandbox.start(&format!("actor --learner {}", relay.address))]
}

/// The steps that replay holds beyond those that the learner has used.
fn lead(status: &Value) -> i64 {
    status["env_steps"].as_i64().unwrap() - 10 - status["updates"].as_i64().unwrap()
}

#[test]
fn the_default_slack_widens_for_a_distant_actor() {
    let sandbox = Sandbox::new();
    let [learner, _actor] = with_distant_actor(&sandbox, "");
    sandbox.status_when(&learner.address(), |status| lead(status) > 129);
}

#[test]
fn a_slack_that_was_given_is_kept_and_the_status_blames_the_distance() {
    let sandbox = Sandbox::new();
    let [learner, _actor] = with_distant_actor(&sandbox, "--set ratio.slack_steps=4");
    let status = sandbox.status_when(&learner.address(), |status| {
        assert!(lead(status) <= 5, "{status}");
        status["updates"].as_u64() > Some(10) && status["limit"].as_str().unwrap().starts_with("Distance limits")
    });
    assert!(status["limit"].as_str().unwrap().contains("raise ratio.slack_steps"));
    assert!(sandbox.text("run/config.toml").contains("distance_steps = 0"));
}

#[test]
fn in_a_crowd_every_actor_acts_on_fresh_parameters() {
    let sandbox = Sandbox::new();
    let learner =
        sandbox.start(&format!("train {RUN} --steps 1e9 --set ratio.slack_steps=128 --set publish.every_updates=8"));
    let _actors: Vec<_> = (0..20).map(|_| sandbox.start(&format!("actor --learner {}", learner.address()))).collect();
    let lags = |status: &Value| {
        let actors = status["actors"].as_array().unwrap().iter();
        actors
            .filter(|actor| actor["steps"].as_u64() > Some(100))
            .map(|actor| actor["policy_lag"].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    // A round of turns takes 320 updates, so parameters from an actor's last turn would be older than this.
    sandbox.status_when(&learner.address(), |status| {
        lags(status).len() == 20 && lags(status).iter().all(|&lag| lag < 250)
    });
}
