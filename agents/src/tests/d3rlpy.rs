//! Updates against d3rlpy's on the same weights and batch, as `tests/fixtures/d3rlpy/record.py` recorded them.
//!
//! Each method has one update recorded, and a series that takes in steps of the target networks too.

use super::recorded::replay;

macro_rules! recording {
    ($name:literal) => {
        include_str!(concat!("../../../tests/fixtures/d3rlpy/", $name, ".json"))
    };
}

const SHARED: &str = "optimizer = { kind = 'adam', epsilon = 0.01 }";

#[test]
fn iql_updates_as_d3rlpys_does() {
    let changes = format!("{SHARED}\ntarget.polyak = 0.3\nadvantage.max_weight = 2.0");
    for recording in [recording!("iql-1"), recording!("iql-4")] {
        replay("iql", &changes, recording, &[("policy", "policy", 1), ("critic", "critic", 2), ("value", "value", 1)]);
    }
}

#[test]
fn td3_bc_updates_as_d3rlpys_does() {
    for (recording, delay) in [(recording!("td3-bc-1"), 1), (recording!("td3-bc-4"), 2)] {
        let periods = format!("policy.every_updates = {delay}\ntarget = {{ polyak = 0.3, every_updates = {delay} }}");
        let changes = format!("{SHARED}\nnoise.target = 0.0\n{periods}");
        replay("td3-bc", &changes, recording, &[("policy", "policy", 1), ("critic", "critic", 2)]);
    }
}

#[test]
fn cql_updates_as_d3rlpys_does() {
    let changes = format!("{SHARED}\ntarget.every_updates = 2");
    for recording in [recording!("cql-1"), recording!("cql-4")] {
        replay("cql", &changes, recording, &[("q.actions", "q", 1)]);
    }
}
