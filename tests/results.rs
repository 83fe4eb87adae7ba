//! `covey fetch`, and the results that learners and sweeps leave on shards.

use std::fs;

use covey_proto::transport::connection;
use covey_proto::v1::ResultChunk;
use covey_proto::v1::results_client::ResultsClient;

use crate::harness::{Sandbox, eventually, free_address};

const RUN: &str = "--algo sac --env Pendulum-v1 --set warmup_steps=100 --set eval.episodes=1";
const FILES: [&str; 5] = ["run.json", "config.toml", "metrics.jsonl", "policy.safetensors", "summary.json"];

#[track_caller]
fn assert_same(sandbox: &Sandbox, copy: &str, original: &str) {
    for name in FILES {
        assert!(
            fs::read(sandbox.path(copy).join(name)).unwrap() == fs::read(sandbox.path(original).join(name)).unwrap(),
            "{name}"
        );
    }
}

#[test]
fn results_come_from_the_learner_while_it_trains_and_from_a_shard_once_it_has_gone() {
    let sandbox = Sandbox::new();
    let address = free_address();
    let mut shard = sandbox.start(&format!("replay --listen {address} --data shard"));
    let (_diskless, diskless) = sandbox.shard();
    // This policy takes several chunks.
    let options = format!("{RUN} --set hidden=[800,800] --set batch_size=4 --steps 110 --out run --leave-results");
    let mut learner = sandbox.start(&format!("learner --listen 0 --replay {address},{diskless} {options}"));
    learner.says("training");
    sandbox.fail(&format!("fetch {address} --out copy"), 1, &["no run has left its results"]);
    assert!(!sandbox.path("copy").exists());
    assert!(sandbox.succeed(&format!("fetch {} --out copy", learner.address())).contains("not finished"));
    sandbox.succeed("eval copy --episodes 1");

    sandbox.succeed(&format!("actor --learner {}", learner.address()));
    learner.exits_with(0);
    learner.says("without --data");
    shard.kill();
    let _shard = sandbox.start(&format!("replay --listen {address} --data shard"));
    assert!(sandbox.succeed(&format!("fetch {address} --out copy")).contains("after 110 steps"));
    assert_same(&sandbox, "copy", "run");
    sandbox.succeed("export copy --onnx policy.onnx");

    sandbox.fail(&format!("fetch {address} --out run"), 2, &["with its checkpoints"]);
    fs::create_dir(sandbox.path("mine")).unwrap();
    fs::write(sandbox.path("mine/config.toml"), "mine").unwrap();
    sandbox.fail(&format!("fetch {address} --out mine"), 2, &["config.toml that is not from this run"]);
    assert_eq!(
        (sandbox.text("mine/config.toml"), fs::read_dir(sandbox.path("mine")).unwrap().count()),
        ("mine".into(), 1)
    );
}

#[test]
fn a_sweep_leaves_each_run_under_its_name_and_a_dashboard_serves_its_own() {
    let sandbox = Sandbox::new();
    let shard = sandbox.start("replay --listen 0 --data shard");
    let (_diskless, diskless) = sandbox.shard();
    let sweep = format!("sweep {RUN} --set hidden=[8] --steps 200 --out grid");
    sandbox.fail(&format!("{sweep} --seeds 1 --leave-results {diskless}"), 1, &["without --data", "still in"]);
    sandbox.succeed(&format!("{sweep} --seeds 2 --leave-results {}", shard.address()));
    assert_eq!(sandbox.succeed(&format!("fetch {} --out copy", shard.address())).lines().count(), 2);
    assert_eq!(sandbox.succeed("compare copy"), sandbox.succeed("compare grid"));

    let address = free_address();
    let _dashboard = sandbox.start(&format!("dashboard grid/sac-Pendulum-v1-seed=1 --listen {address}"));
    sandbox.succeed(&format!("fetch {address} --out one"));
    assert_same(&sandbox, "one", "copy/sac-Pendulum-v1-seed=1");
    sandbox.fail(&format!("fetch {address} --out copy/sac-Pendulum-v1-seed=0"), 2, &["not from this run"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shard_stores_nothing_of_a_run_that_is_misnamed_or_cut_short() {
    let sandbox = Sandbox::new();
    let shard = sandbox.start("replay --listen 0 --data shard");
    let mut client = ResultsClient::new(connection(&shard.address(), &Default::default()).unwrap());
    let chunk = |run: &str, file: &str, ends_run| ResultChunk {
        run: run.into(),
        file: file.into(),
        data: "{}".into(),
        ends_run,
    };
    let cases = [
        (vec![chunk("..", "run.json", true)], "cannot be the name"),
        (vec![chunk("a/b", "run.json", true)], "cannot be the name"),
        (vec![chunk("run.json", "run.json", true)], "cannot be the name"),
        (vec![chunk("a", "../run.json", true)], "not one of a run's results"),
        (vec![chunk("a", "summary.json", true)], "without its run.json"),
        (vec![chunk("a", "run.json", false)], "in the middle"),
        (vec![chunk("a", "run.json", false), chunk("b", "run.json", true)], "before the last had ended"),
    ];
    for (chunks, said) in cases {
        let refusal = client.store(tokio_stream::iter(chunks)).await.unwrap_err();
        assert!(refusal.message().contains(said), "{refusal}");
    }
    eventually("nothing is left", || {
        fs::read_dir(sandbox.path("shard/results")).unwrap().next().is_none().then_some(())
    });
}
