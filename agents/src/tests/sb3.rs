//! Updates against Stable-Baselines3's on the same weights and batch, as `tests/fixtures/sb3/record.py` recorded them.

use super::recorded::replay;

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
