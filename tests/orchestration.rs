//! What an orchestrator needs of the processes: exit statuses, ends that everyone hears of, and one release throughout.

use covey_actor::LearnerLink;
use covey_learner::Settings;
use covey_proto::v1::learner_client::LearnerClient;
use covey_proto::v1::{self, RunState};

use crate::harness::{Sandbox, eventually, free_address};

const RUN: &str =
    "--algo sac --env Pendulum-v1 --set hidden=[8] --set warmup_steps=100 --set eval.episodes=1 --out run";

#[test]
fn an_orderly_stop_has_the_status_that_was_asked_for_and_a_failure_does_not() {
    let sandbox = Sandbox::new();
    let mut shard = sandbox.start("replay --listen 0 --until-done --stop-status 143");
    let mut learner =
        sandbox.start(&format!("learner --listen 0 --replay {} {RUN} --steps 1e9 --stop-status 143", shard.address()));
    let mut actor = sandbox.start(&format!("actor --learner {} --until-done --stop-status 143", learner.address()));
    let mut early = sandbox.start(&format!("actor --learner {} --until-done --stop-status 143", free_address()));
    actor.says("joined");
    early.says("waiting for the learner");
    for process in [&mut early, &mut actor, &mut learner, &mut shard] {
        process.signal("TERM");
        process.exits_with(143);
    }
    let nobody = free_address();
    sandbox.fail(
        &format!("actor --learner {nobody} --patience 9999 --start-patience 1 --stop-status 143"),
        1,
        &["no answer"],
    );
}

#[test]
fn actors_and_shards_end_with_a_run_that_was_already_done() {
    let sandbox = Sandbox::new();
    let [address, shard_address] = [(); 2].map(|()| free_address());
    for said in ["300 of them from this actor", "already done"] {
        let mut shard = sandbox.start(&format!("replay --listen {shard_address} --until-done"));
        shard.address();
        let mut learner = sandbox
            .start(&format!("learner --listen {address} --replay {shard_address} {RUN} --steps 300 --linger 9999"));
        learner.address();
        let mut actor = sandbox.start(&format!("actor --learner {address} --until-done"));
        for process in [&mut actor, &mut learner, &mut shard] {
            process.exits_with(0);
        }
        assert!(actor.log("err").contains(said), "{}", actor.log("err"));
    }
    // A learner that is stopped first must be started again, and with no actor its wait ends by itself.
    let mut learner =
        sandbox.start(&format!("learner --listen 0 --replay {shard_address} {RUN} --steps 300 --linger 9999"));
    learner.says("to tell the actors");
    learner.signal("TERM");
    learner.exits_with(1);
    sandbox.succeed(&format!("learner --listen 0 --replay {shard_address} {RUN} --steps 300 --linger 1"));
}

#[test]
fn a_learner_whose_actors_never_come_gives_up() {
    let sandbox = Sandbox::new();
    let (_shard, shard) = sandbox.shard();
    let line =
        format!("learner --listen 0 --replay {shard} {RUN} --set max_idle_seconds=1 --linger 9999 --stop-status 143");
    sandbox.fail(&line, 1, &["no step has come"]);
}

#[test]
fn actors_hear_that_the_settings_are_bad() {
    let sandbox = Sandbox::new();
    let mut learner = sandbox.start(&format!("learner --listen 0 {RUN} --set gamma=2 --linger 9999"));
    sandbox.fail(&format!("actor --learner {}", learner.address()), 2, &["cannot train", "gamma is 2"]);
    learner.exits_with(2);
}

#[tokio::test(flavor = "multi_thread")]
async fn resuming_with_fewer_steps_than_were_taken_gives_no_warning_when_an_actor_comes_late() {
    let sandbox = Sandbox::new();
    let (_shard, shard) = sandbox.shard();
    let line = format!("learner --listen 0 --replay {shard} {RUN} --linger 9999");
    let mut first = sandbox.start(&format!("{line} --steps 1e9"));
    let actor = sandbox.start(&format!("actor --learner {}", first.address()));
    eventually("it trains", || {
        (sandbox.json(&format!("status {} --json", first.address()))["updates"] != 0).then_some(())
    });
    drop(actor);
    first.signal("TERM");
    first.exits_with(1);

    let mut learner = sandbox.start(&format!("{line} --steps 50"));
    learner.says("to tell the actors");
    let link = LearnerLink::remote(&learner.address(), &Default::default()).unwrap();
    let v1::JoinResponse { run, actor, .. } = link.join(Default::default()).await.unwrap();
    assert_eq!(link.pace(v1::PaceRequest { run, actor, ..Default::default() }).await.unwrap().state(), RunState::Done);
    learner.exits_with(0);
    assert!(!learner.log("err").contains("WARN"), "{}", learner.log("err"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_actor_of_another_release_is_refused_only_if_it_could_not_follow_the_settings() {
    let sandbox = Sandbox::new();
    for (setting, is_refused) in [("seed=1", false), ("max_episode_steps=50 --set env=gymnasium:Pendulum-v1", true)] {
        let learner = sandbox.start(&format!("train {RUN} --overwrite --actors 0 --listen 0 --set {setting}"));
        learner.says("training");
        // This is how the first release calls.
        let mut first_release = LearnerClient::connect(format!("http://{}", learner.address())).await.unwrap();
        let refusal = first_release.join(v1::JoinRequest::default()).await.err();
        assert_eq!(refusal.is_some_and(|status| status.message().contains("sets max_episode_steps")), is_refused);

        let link = LearnerLink::remote(&learner.address(), &Default::default()).unwrap();
        let settings = link.join(Default::default()).await.unwrap().settings;
        let check = |text: &str| Settings::check_known(&text.parse().unwrap()).map_err(|error| error.0);
        assert_eq!(check(&settings), Ok(()));
        assert_eq!(check(&format!("action_delay = 2\n{settings}")), Err("it has the setting \"action_delay\"".into()));
        assert_eq!(check(&settings.replace("\"sac\"", "\"sac9\"")), Err("it trains \"sac9\"".into()));
    }
}
