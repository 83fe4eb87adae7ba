//! Rounds of fresh steps, with real processes that die.

use serde_json::Value;

use crate::harness::{Process, Sandbox, eventually, free_address};

/// The largest gap in each round between a step's logged log-probability and that of the policy being updated.
fn behaviour_gaps(sandbox: &Sandbox) -> Vec<f64> {
    let metrics = sandbox.text("run/metrics.jsonl");
    metrics.lines().filter_map(|line| serde_json::from_str::<Value>(line).unwrap()["behaviour_gap"].as_f64()).collect()
}

const LEARNER: usize = 0;
const SHARD: usize = 1;
const ACTOR: usize = 3;

/// A learner, two shards and three actors, with no end until the test gives the run one.
struct Cluster {
    sandbox: Sandbox,
    learner: String,
    lines: Vec<String>,
    processes: Vec<Process>,
}

impl Cluster {
    fn start(run: &str) -> Self {
        let sandbox = Sandbox::new();
        let [learner, first, second] = [(); 3].map(|()| free_address());
        let mut lines = vec![
            format!(
                "learner --listen {learner} --replay {first},{second} {run} --steps 1e9 --out run \
                 --set checkpoint.every=1 --set log.every=1 --set eval.every=0"
            ),
            format!("replay --listen {first}"),
            format!("replay --listen {second}"),
        ];
        lines.extend([1, 2, 3].map(|envs| format!("actor --learner {learner} --envs {envs}")));
        let cluster =
            Self { processes: lines.iter().map(|line| sandbox.start(line)).collect(), sandbox, learner, lines };
        cluster.status_when(|status| status["actors"].as_array().unwrap().len() == 3);
        cluster
    }

    fn status_when(&self, condition: impl Fn(&Value) -> bool) -> Value {
        eventually("the status changes", || {
            let status = self.sandbox.try_json(&format!("status {} --json", self.learner));
            status.filter(|status| status["state"] == "running" && condition(status))
        })
    }

    /// Gives the steps so far.
    fn makes_rounds(&self, rounds: u64) -> u64 {
        let goal = self.status_when(|_| true)["updates"].as_u64().unwrap() + rounds;
        self.status_when(|status| status["updates"].as_u64() >= Some(goal))["env_steps"].as_u64().unwrap()
    }

    fn restart(&mut self, index: usize) {
        self.processes[index].kill();
        self.processes[index] = self.sandbox.start(&self.lines[index]);
    }

    fn finishes_at(&mut self, steps: u64) -> Value {
        self.lines[LEARNER] = self.lines[LEARNER].replace("1e9", &steps.to_string());
        self.restart(LEARNER);
        self.processes[LEARNER].exits_with(0);
        self.sandbox.summary("run")
    }
}

#[test]
fn ppo_outlives_an_actor_a_shard_and_its_learner_and_learns_from_no_stale_step() {
    let mut cluster = Cluster::start("--algo ppo --env CartPole-v1 --set schedule_steps=150000");
    cluster.makes_rounds(2);
    cluster.processes[ACTOR].kill();
    cluster.makes_rounds(2);
    // Its steps come many rounds late.
    cluster.processes[ACTOR + 1].signal("STOP");
    cluster.makes_rounds(3);
    cluster.processes[ACTOR + 1].signal("CONT");
    cluster.makes_rounds(2);
    cluster.restart(SHARD);
    let steps = cluster.makes_rounds(2).max(100_000) + 50_000;
    let summary = cluster.finishes_at(steps);

    let gaps = behaviour_gaps(&cluster.sandbox);
    let updates = summary["updates"].as_u64().unwrap();
    assert!(gaps.len() as u64 == updates && gaps.iter().all(|&gap| gap < 1e-4), "{updates} rounds: {gaps:?}");
    let learned = summary["env_steps"].as_u64().unwrap() - summary["steps_dropped"].as_u64().unwrap();
    assert!(learned.div_ceil(2048) == updates && summary["eval_return_mean"].as_f64().unwrap() > 400.0, "{summary}");
}

#[test]
fn the_gap_shows_steps_that_are_a_round_old() {
    let sandbox = Sandbox::new();
    sandbox.succeed(
        "train --algo ppo --env CartPole-v1 --steps 30000 --set rollout.max_lag=1 --set log.every=1 --out run",
    );
    assert!(behaviour_gaps(&sandbox).iter().any(|&gap| gap > 1e-2));
}

#[test]
fn rounds_of_whole_episodes_outlive_an_actor_and_a_shard() {
    let mut cluster =
        Cluster::start("--algo cvar-var --env covey/RiskyMaze-v0 --set hidden=[8] --set rollout.episodes=20");
    cluster.makes_rounds(2);
    cluster.processes[ACTOR].kill();
    cluster.makes_rounds(2);
    cluster.restart(SHARD);
    cluster.makes_rounds(2);
    let gaps = behaviour_gaps(&cluster.sandbox);
    assert!(gaps.len() >= 5 && gaps.iter().all(|&gap| gap < 1e-4), "{gaps:?}");
}

#[test]
fn what_needs_replay_is_refused() {
    let sandbox = Sandbox::new();
    for (more, said) in [
        ("--set n_step=3", "n_step and prioritized do not apply"),
        ("--set replay.hindsight=0.5", "cannot use a dataset or hindsight"),
        ("--set rollout.steps=0", "rollout.steps is 0"),
    ] {
        sandbox.fail(&format!("train --algo ppo --env CartPole-v1 --out run {more}"), 2, &[said]);
    }
}
