//! Real processes that are killed, frozen, cut off and moved in mid-run.

use std::time::Duration;

use covey_agents::{Random, Stream};
use covey_proto::{Dtype, Field, Schema, Segment, Selector, TableSpec};
use covey_replay::{Shard, Table, Writer};
use serde_json::Value;

use crate::harness::{Process, Sandbox, eventually, free_address};
use crate::relay::Relay;

const LEARNER: usize = 0;
const SHARDS: [usize; 2] = [1, 2];
const ACTORS: [usize; 2] = [3, 4];

/// SAC on Pendulum, with no end until the test gives it one.
struct Cluster {
    sandbox: Sandbox,
    /// Of the learner and the shards.
    addresses: [String; 3],
    lines: Vec<String>,
    processes: Vec<Option<Process>>,
}

impl Cluster {
    fn plan() -> Self {
        let addresses = [(); 3].map(|()| free_address());
        let [learner, first, second] = &addresses;
        let lines = vec![
            format!(
                "learner --listen {learner} --replay {first},{second} --algo sac --env Pendulum-v1 --steps 1e9 \
                 --set schedule_steps=1e4 --set checkpoint.every=500 --set eval.every=0 --out run"
            ),
            format!("replay --listen {first} --data first"),
            format!("replay --listen {second} --data second --sync always"),
            format!("actor --learner {learner}"),
            format!("actor --learner {learner} --envs 2"),
        ];
        Self { sandbox: Sandbox::new(), addresses, processes: lines.iter().map(|_| None).collect(), lines }
    }

    fn started(mut self) -> Self {
        (0..self.lines.len()).for_each(|index| self.restart(index));
        self.advances(1000);
        self
    }

    /// `kill -9`, and start again.
    fn restart(&mut self, index: usize) {
        self.processes[index] = None;
        self.processes[index] = Some(self.sandbox.start(&self.lines[index]));
    }

    fn process(&mut self, index: usize) -> &mut Process {
        self.processes[index].as_mut().unwrap()
    }

    fn status_when(&self, condition: impl Fn(&Value) -> bool) -> Value {
        eventually("the status changes", || {
            self.sandbox
                .try_json(&format!("status {} --json", self.addresses[0]))
                .filter(|status| status["state"] == "running" && condition(status))
        })
    }

    fn advances(&self, steps: u64) -> Value {
        let goal = self.status_when(|_| true)["env_steps"].as_u64().unwrap() + steps;
        self.status_when(|status| status["env_steps"].as_u64() >= Some(goal))
    }

    /// Gives the run an end, which it must reach with its usual return and every update made.
    /// The run has none until now, so that it cannot finish before its faults on a fast machine.
    fn finishes(mut self) -> Value {
        let steps = (self.advances(200)["env_steps"].as_u64().unwrap() + 2000).max(10_000);
        self.process(LEARNER).signal("TERM");
        self.process(LEARNER).exits_with(1);
        self.lines[LEARNER] = self.lines[LEARNER].replace("1e9", &steps.to_string());
        self.restart(LEARNER);
        self.process(LEARNER).exits_with(0);

        let summary = self.sandbox.summary("run");
        assert!(
            summary["updates"] == steps - 1000 && summary["eval_return_mean"].as_f64().unwrap() > -200.0,
            "{summary}"
        );
        summary
    }
}

fn loses_nothing(summary: &Value) {
    let stored = [0, 1].map(|shard| summary["replay_stored"][shard].as_u64().unwrap());
    assert!(
        summary["replay_lost"] == Value::from([0, 0]) && summary["env_steps"] == stored[0] + stored[1],
        "{summary}"
    );
}

fn survives_random_kills(kills: usize) {
    let mut cluster = Cluster::plan().started();
    let mut random = Random::new(0, Stream::Learner);
    let mut accepted = [0, 0];
    for kill in 0..kills {
        cluster.restart(if kill < 5 { kill } else { random.below(5) });
        let status = cluster.advances(50 + random.below(200) as u64);
        for shard in status["shards"]
            .as_array()
            .unwrap()
            .iter()
            .zip(&mut accepted)
            .filter(|(shard, _)| shard["reachable"] == true)
        {
            let now = shard.0["accepted"].as_u64().unwrap();
            let before = shard.1;
            assert!(now >= std::mem::replace(before, now), "{status}");
        }
    }
    loses_nothing(&cluster.finishes());
}

#[test]
fn the_run_survives_the_killing_of_each_process_and_a_few_more_at_random() {
    survives_random_kills(10);
}

#[test]
#[ignore = "tests/slow runs it"]
fn the_run_survives_fifty_random_kills() {
    survives_random_kills(50);
}

#[test]
fn the_run_goes_on_without_a_shard_that_never_returns() {
    let mut cluster = Cluster::plan().started();
    cluster.processes[SHARDS[1]] = None;
    let gone = cluster.status_when(|status| status["shards"][1]["reachable"] == false)["shards"][1]["accepted"].clone();
    assert!(cluster.sandbox.succeed(&format!("status {}", cluster.addresses[0])).contains("(out of reach)"));
    cluster.advances(1000);
    let summary = cluster.finishes();
    assert!(summary["replay_lost"] == Value::from([0.into(), gone]) && summary["replay_stored"][1] == 0, "{summary}");
}

#[test]
fn frozen_processes_are_worked_around_and_taken_back() {
    let mut cluster = Cluster::plan().started();
    cluster.status_when(|status| status["actors"][1]["envs"].as_u64() > Some(0));
    ACTORS.into_iter().for_each(|actor| cluster.process(actor).signal("STOP"));
    let mut replacement = cluster.sandbox.start(&cluster.lines[ACTORS[0]]);
    let alone = cluster.status_when(|status| {
        status["actors"].as_array().unwrap().len() == 1 && status["actors"][0]["steps"].as_u64() > Some(0)
    });
    assert_eq!(alone["actors"][0]["actor"], 2);
    ACTORS.into_iter().for_each(|actor| cluster.process(actor).signal("CONT"));
    cluster.status_when(|status| status["actors"].as_array().unwrap().len() == 3);
    replacement.signal("TERM");
    replacement.exits_with(0);

    cluster.process(SHARDS[0]).signal("STOP");
    cluster.status_when(|status| status["shards"][0]["reachable"] == false);
    cluster.advances(500);
    cluster.process(SHARDS[0]).signal("CONT");
    cluster.status_when(|status| status["shards"][0]["reachable"] == true);

    cluster.process(LEARNER).signal("STOP");
    cluster.process(ACTORS[0]).says("no answer within");
    cluster.process(LEARNER).signal("CONT");
    loses_nothing(&cluster.finishes());
}

#[test]
fn cut_links_heal_and_a_shard_may_come_back_under_a_new_address() {
    let mut cluster = Cluster::plan();
    let [learner, first, second] = cluster.addresses.clone();
    let to_learner = Relay::to(&learner);
    let to_shard = Relay::to(&first);
    cluster.lines[LEARNER] = cluster.lines[LEARNER].replace(&first, &to_shard.address);
    cluster.lines[ACTORS[0]] = cluster.lines[ACTORS[0]].replace(&learner, &to_learner.address);
    let mut cluster = cluster.started();

    for is_cut in [true, false] {
        to_learner.set_cut(is_cut);
        to_shard.set_cut(is_cut);
        let actors = if is_cut { 1 } else { 2 };
        cluster.status_when(|status| {
            status["shards"][0]["reachable"] == !is_cut && status["actors"].as_array().unwrap().len() == actors
        });
        cluster.advances(300);
    }

    // The actors are not restarted, and must learn the address from the new learner.
    let moved = free_address();
    for index in [SHARDS[1], LEARNER] {
        cluster.lines[index] = cluster.lines[index].replace(&second, &moved);
        cluster.restart(index);
    }
    let before = cluster.status_when(|_| true)["shards"][1]["accepted"].as_u64().unwrap();
    cluster.status_when(|status| status["shards"][1]["accepted"].as_u64() > Some(before + 300));
    loses_nothing(&cluster.finishes());
}

#[test]
fn leftovers_of_another_run_are_not_mixed_in() {
    let mut cluster = Cluster::plan().started();
    // An actor that has not joined the first run yet would rightly join the second.
    cluster.status_when(|status| (0..ACTORS.len()).all(|actor| status["actors"][actor]["steps"].as_u64() > Some(0)));
    cluster.lines[LEARNER] = cluster.lines[LEARNER].replace("--out run", "--out other");
    cluster.restart(LEARNER);
    for actor in ACTORS {
        cluster.process(actor).exits_with(1);
        cluster.process(actor).says("not the one that this actor joined");
    }
    // The shards still hold the first run's steps.
    assert_eq!(cluster.status_when(|_| true)["env_steps"], 0);

    // Nor can a run be resumed with its shards in each other's places.
    let [_, first, second] = &cluster.addresses;
    let swapped = cluster.lines[LEARNER].replace(&format!("{first},{second}"), &format!("{second},{first}"));
    cluster.processes[LEARNER] = None;
    cluster.sandbox.fail(&swapped, 2, &["already shard"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shard_killed_over_and_over_stores_every_acknowledged_step_exactly_once() {
    let sandbox = Sandbox::new();
    let address = free_address();
    let patience = Duration::from_secs(600);
    let line = format!("replay --listen {address} --data shard");
    let mut process = sandbox.start(&line);
    let schema =
        Schema::new(vec![Field::new("x", Dtype::Uint8, &[100])], Field::discrete("action", 2), vec![]).unwrap();
    let spec = TableSpec {
        hindsight: None,
        name: "t".into(),
        schema,
        capacity: 20_000,
        shards: 1,
        n_step: 1,
        gamma: 1.0,
        frame_stack: 1,
        selector: Selector::Uniform,
    };
    let shards = vec![Shard::remote(&address, &Default::default()).unwrap()];
    let table = Table::create(spec.clone(), shards.clone(), patience).await.unwrap();

    let stop = tokio_util::sync::CancellationToken::new();
    let mut writer = Writer::new(spec, shards, 0, patience);
    let writing = async {
        while !stop.is_cancelled() {
            let mut segment = Segment::starting_at(0, writer.steps_acknowledged(), &[[0; 100]]);
            (0..50).for_each(|_| segment.push(&[&[0; 8], &[0; 4]], &[[0; 100]]));
            writer.write(vec![segment]).await.unwrap();
        }
    };
    let killing = async {
        for _ in 0..20 {
            let goal = table.accepted() + 3000;
            while table.accepted() < goal {
                table.revive().await;
                table.refresh().await;
                tokio::time::sleep(Duration::from_millis(3)).await;
            }
            process.kill();
            process = sandbox.start(&line);
        }
        stop.cancel();
    };
    tokio::join!(writing, killing);
    process.address();
    let table = Table::create(table.spec().clone(), table.shards().to_vec(), patience).await.unwrap();
    assert_eq!((table.accepted(), writer.steps_in_doubt()), (writer.steps_acknowledged(), 0));
}
