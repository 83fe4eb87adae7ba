//! Updates against Stable-Baselines3's on the same weights and batch, as `tests/fixtures/sb3/record.py` recorded them.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::base::RewardScale;
use crate::base::to_device;
use crate::data::Transitions;
use crate::nn::{AgentState, Inputs};
use crate::registry::Preset;
use crate::testing::{assert_close, device, random, spec, tensor};

type Arrays = BTreeMap<String, Vec<f32>>;

#[derive(Deserialize)]
struct Recording {
    updates: usize,
    batch: Arrays,
    before: Arrays,
    after: Arrays,
}

/// Repeats the recorded updates and compares the weights. `networks` has each network's name in the recording, its
/// name in a checkpoint and its number of members.
fn replay(algo: &str, changes: &str, recording: &str, networks: &[(&str, &str, usize)]) {
    let Recording { updates, batch, before, after } = serde_json::from_str(recording).unwrap();
    let (spec, settings): (_, toml::Table) = spec(algo, &format!("hidden = [5, 4]\nlearning_rate = 0.01\n{changes}"));
    let builder = (Preset::named(algo).unwrap().family.read)(&settings).unwrap();
    let mut agent = builder.agent(spec, random());
    let block = |arrays: &Arrays, name: &str, members: usize| -> Vec<f32> {
        let mut values = Vec::new();
        for member in 0..members {
            for layer in 0..3 {
                for parameter in ["weight", "bias"] {
                    let stacked = &arrays[&format!("{name}.{layer}.{parameter}")];
                    values.extend(stacked.chunks(stacked.len() / members).nth(member).unwrap());
                }
            }
        }
        values
    };
    let mut state = AgentState::of(agent.as_mut()).unwrap();
    for &(name, stored, members) in networks {
        for copy in ["online", "target"] {
            let (_, values) = state.tensors.tensors.get_mut(&format!("{stored}.{copy}.0")).unwrap();
            *values = block(&before, name, members);
        }
    }
    state.restore(agent.as_mut()).unwrap();

    let column = |name: &str| to_device(batch[name].clone(), [1, 8, batch[name].len() / 8], &device());
    let observation = |name| Inputs { vector: Some(column(name)), ..Inputs::default() };
    let transitions = Transitions {
        scale: RewardScale::IDENTITY,
        observation: observation("observation"),
        next_observation: observation("next_observation"),
        action: column("action"),
        reward: column("reward").squeeze_dim(2),
        discount: column("discount").squeeze_dim(2),
        weight: None,
        rollout: None,
        sequence_lengths: None,
        keys: Vec::new(),
    };
    for _ in 0..updates {
        agent.update(&transitions, 0.0);
    }

    let state = AgentState::of(agent.as_mut()).unwrap();
    for &(name, stored, members) in networks {
        let [before, after] = [&before, &after].map(|arrays| block(arrays, name, members));
        assert!(before.iter().zip(&after).any(|(before, after)| (before - after).abs() > 1e-3), "{name}");
        assert_close(tensor::<1>(&state.tensors.tensors[&format!("{stored}.online.0")].1[..]), &after);
    }
}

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
