//! Actions of several parts, and actions with no bounds. Each environment here refuses an action outside its space.

use crate::harness::Sandbox;

/// A guess earns 0.5 in `controls:Sign`.
const SOLVED: f64 = 0.95;

fn sign(kind: &str) -> String {
    format!("--env controls:Sign --set env_kwargs.kind={kind} --set eval.episodes=100")
}

#[test]
fn the_on_policy_methods_learn_every_kind_of_action() {
    let sandbox = Sandbox::new();
    let short = "--steps 2000 --set rollout.steps=200 --set batch_size=50";
    for kind in ["dials", "bits", "choices", "boxes", "mixed", "unbounded"] {
        assert!(sandbox.final_return(&format!("--algo ppo {} {short}", sign(kind))) > SOLVED, "{kind}");
        assert!(sandbox.last_metric("run", "behaviour_gap") < 1e-4, "{kind}");
    }
    for algo in ["trpo", "gmac"] {
        assert!(sandbox.final_return(&format!("--algo {algo} {} {short}", sign("mixed"))) > SOLVED, "{algo}");
    }
    assert!(
        sandbox.final_return(&format!("--algo cvar-var {} --steps 10000 --set objective=mean", sign("mixed"))) > 0.8
    );
}

#[test]
fn q_learning_flattens_a_small_action_and_branches_a_large_one() {
    let sandbox = Sandbox::new();
    for (algo, kind, outputs_for_each_atom) in [
        ("dqn", "dials", 6),
        ("dqn --set max_flattened=0", "dials", 5),
        ("meanq", "choices", 8),
        ("meanq", "bits", 16),
        ("iqn", "bits", 16),
        ("hanq", "bits", 256),
    ] {
        let steps = if algo == "hanq" { 6000 } else { 1500 };
        assert!(
            sandbox.final_return(&format!("--algo {algo} {} --steps {steps}", sign(kind))) > SOLVED,
            "{algo} {kind}"
        );
        let weights = covey_agents::Snapshot::decode(&sandbox.weights("run")).unwrap().tensors;
        let (_, (shape, _)) =
            weights.iter().rfind(|(name, _)| name.starts_with("q.actions") && name.ends_with("bias")).unwrap();
        assert_eq!(shape[1] / if algo == "meanq" { 51 } else { 1 }, outputs_for_each_atom, "{algo} {kind}");
    }
}

#[test]
fn an_actor_critic_takes_a_dict_of_boxes_and_an_unbounded_box_once_it_has_bounds() {
    let sandbox = Sandbox::new();
    assert!(sandbox.final_return(&format!("--algo sac {} --steps 1000", sign("boxes"))) > SOLVED);
    let unbounded = format!("--algo sac {} --steps 1000", sign("unbounded"));
    sandbox.fail(&format!("train {unbounded}"), 2, &["action_bounds", "try", "ppo"]);
    assert!(sandbox.final_return(&format!("{unbounded} --set action_bounds=[-3,[3,200]]")) > SOLVED);
    let action = covey_actor::PolicyFile::decode(&sandbox.weights("run")).unwrap().schema.action().clone();
    assert_eq!((action.low, action.high), (vec![-3.0, 100.0], vec![3.0, 200.0]));

    for (bounds, said) in [("[-3,3]", "leaves nothing"), ("[0,[1,2,3]]", "2 amounts"), ("[1]", "[LOW, HIGH]")] {
        sandbox.fail(&format!("train {unbounded} --set action_bounds={bounds}"), 2, &[said]);
    }
}

#[test]
fn auto_picks_a_method_that_fits_and_any_other_is_refused_with_one_that_does() {
    let sandbox = Sandbox::new();
    for (kind, more, algo) in [
        ("dials", "", "dqn"),
        ("boxes", "", "redq"),
        ("mixed", "", "ppo"),
        ("unbounded", "", "ppo"),
        ("unbounded", "--set action_bounds=[-200,200]", "redq"),
        ("boxes", "--set memory.kind=lstm", "ppo"),
        ("dials", "--set memory.kind=lstm --set actors=0", "r2d2"),
    ] {
        let report = sandbox.json(&format!("check controls:Sign --set env_kwargs.kind={kind} {more} --json"));
        assert_eq!(report["algo"], algo, "{kind} {more}");
    }
    sandbox.fail(
        &format!("train --algo sac {}", sign("mixed")),
        2,
        &["mix choices with amounts", "try cvar-var,", "ppo"],
    );
    sandbox.fail(&format!("train --algo meanq {}", sign("mixed")), 2, &["mix choices with amounts"]);
    sandbox.fail(&format!("train --algo sac {}", sign("bits")), 2, &["needs continuous actions", "meanq"]);
    sandbox.fail("train --algo hanq --env controls:Dials", 2, &["every combination", "dqn"]);
    sandbox.fail(&format!("train {}", sign("text")), 2, &["covey plays Box, Discrete"]);
}

#[test]
fn actions_with_parts_pass_through_a_vector_environment_and_a_dataset() {
    let sandbox = Sandbox::new();
    for kind in ["boxes", "choices"] {
        let vector = format!("--env controls:signs_vector --set env_kwargs.kind={kind} --set eval.episodes=100");
        assert!(sandbox.final_return(&format!("{vector} --steps 1500")) > SOLVED, "{kind}");
        sandbox.succeed("export run --replay steps.npz");
        assert!(sandbox.final_return(&format!("{} --dataset steps.npz --updates 500", sign(kind))) > SOLVED, "{kind}");
    }
}
