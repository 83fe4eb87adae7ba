//! Updates against Stable-Baselines3's on the same weights and batch, as `tests/fixtures/sb3/record.py` recorded them.

use super::recorded::replay;
use crate::testing::random;

#[test]
fn dqn_updates_as_stable_baselines3_does() {
    let optimizer = "optimizer = { kind = 'adam', epsilon = 0.01, max_gradient_norm = 0.2 }";
    replay("dqn", optimizer, include_str!("../../../tests/fixtures/sb3/dqn.json"), &[("q.actions", "q", 1)]);
}

#[test]
fn qr_dqn_updates_as_sb3_contribs_does() {
    let changes = "quantiles.count = 5\noptimizer = { epsilon = 0.01, max_gradient_norm = 0.0 }";
    replay("qr-dqn", changes, include_str!("../../../tests/fixtures/sb3/qr-dqn.json"), &[("q.actions", "q", 1)]);
}

/// The noise that three updates draw for their next actions and for the policy's loss.
fn sac_noise() -> Vec<f32> {
    let mut random = random();
    let mut noise = Vec::new();
    for critic_passes in [2, 1].repeat(3) {
        noise.extend(random.normals(8 * 2));
        // Each pass through the critics takes a seed for dropout.
        for _ in 0..critic_passes {
            random.seed();
        }
    }
    noise
}

#[test]
fn sac_updates_as_stable_baselines3_does() {
    let recorded: Vec<f32> = serde_json::from_str(include_str!("../../../tests/fixtures/sb3/sac-noise.json")).unwrap();
    assert_eq!(sac_noise(), recorded, "put the left numbers in sac-noise.json, and record again");
    replay(
        "sac",
        "optimizer.epsilon = 0.01\ntarget.polyak = 0.3\ntemperature.initial = 0.5",
        include_str!("../../../tests/fixtures/sb3/sac.json"),
        &[("policy", "policy", 1), ("critic", "critic", 2)],
    );
}

#[test]
fn td3_updates_as_stable_baselines3_does() {
    let changes = "optimizer.epsilon = 0.01\nnoise.target = 0.0\ntarget.polyak = 0.3";
    replay(
        "td3",
        changes,
        include_str!("../../../tests/fixtures/sb3/td3.json"),
        &[("policy", "policy", 1), ("critic", "critic", 2)],
    );
}
