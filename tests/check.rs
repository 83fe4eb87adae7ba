//! `covey check` describes an environment, and names its hazards and no others.

use crate::harness::Sandbox;

#[test]
fn a_sound_environment_is_described_and_has_no_hazard() {
    let sandbox = Sandbox::new();
    let report = sandbox.json("check quirks:Talkative-v0 --steps 5000 --json");
    assert_eq!(report["hazards"], serde_json::json!([]));
    assert!(report["algo"] == "redq" && report["budget"] == 5000 && report["time_limit"] == 10, "{report}");
    assert!(report["episode_lengths"]["min"] == 10.0 && report["episode_lengths"]["max"] == 10.0, "{report}");
    let lowest = report["observations"][0]["values"]["min"].as_f64().unwrap();
    assert!((-1.0..-0.9).contains(&lowest) && report["info_keys"].to_string().contains("seven"), "{report}");

    let text = sandbox.succeed("check CartPole-v1");
    for part in ["one of 2 choices", "time limit of 500", "steps/s", "auto chose dqn", "none found"] {
        assert!(text.contains(part), "{text}");
    }
    assert_eq!(std::fs::read_dir(sandbox.path("")).unwrap().count(), 0);
}

#[test]
fn each_oddity_is_named() {
    for (env, kind, said) in [
        ("quirks:Shared-v0", "hazards", "disturb each other"),
        ("quirks:OneSeat-v0", "hazards", "eval.episodes=0"),
        ("quirks:normalized", "hazards", "NormalizeObservation"),
        ("quirks:Pendulum", "hazards", "max_episode_steps"),
        ("quirks:Mortal", "hazards", "env_restarts"),
        ("quirks:Unseeded-v0", "hazards", "global generator"),
        ("quirks:Briefed", "hazards", "observation.mission"),
        ("quirks:Toll-v0", "notes", "hindsight keeps that part"),
        ("quirks:clipped", "notes", "ClipAction"),
        ("quirks:Whole-v0", "notes", "rounded"),
        ("quirks:echoes", "notes", "7 copies"),
    ] {
        let report = Sandbox::new().json(&format!("check {env} --json"));
        assert!(report[kind].to_string().contains(said), "{env}: {report}");
    }
    Sandbox::new().fail("check quirks:NoSeed-v0", 1, &["old Gym interface"]);
    Sandbox::new().fail("check quirks:Widest --set algo=sac", 2, &["unbounded"]);
}
