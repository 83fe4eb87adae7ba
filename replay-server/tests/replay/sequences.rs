//! Rows that are sequences of steps.

use std::collections::BTreeSet;

use covey_proto::Ending::{Continues, Terminated};
use covey_proto::{Batch, Dtype, Field, MEMORY_FIELD, Selector, TableSpec, v1};
use covey_replay::Sampler;

use crate::fixture::{Fixture, observed, segment, spec};

const SHAPE: v1::Sequences = v1::Sequences { burn_in: 1, length: 2 };

async fn sequences(spec: TableSpec) -> Fixture {
    let replay = Fixture::local(spec).await;
    Fixture { sampler: Sampler::new(replay.table.clone(), 0).of_sequences(SHAPE), ..replay }
}

/// Every row that was drawn: its observations without the padding but with the last, and its burn-in.
fn distinct(batch: &Batch) -> Vec<(Vec<u32>, u32)> {
    let row = |index: usize| {
        let one = batch.slice(index..index + 1);
        let [.., steps, burn_in] = one.extras() else { panic!() };
        let [steps, burn_in] = [steps, burn_in].map(|count| Dtype::Uint32.to_f32(count)[0] as u32);
        let last = Dtype::Float32.to_f32(&one.next_observation()[0]);
        let stacks = observed(&one);
        let newest = stacks.chunks(last.len()).take(steps as usize).chain([&last[..]]);
        (newest.map(|frames| frames[frames.len() - 1] as u32).collect(), burn_in)
    };
    (0..batch.rows()).map(row).collect::<BTreeSet<_>>().into_iter().collect()
}

#[tokio::test]
async fn a_sequence_stops_at_an_episodes_ends_and_at_a_gap() {
    let mut replay = sequences(TableSpec { shards: 2, ..spec() }).await;
    replay.write(vec![segment(1, 0, 2, Continues), segment(2, 0, 1, Continues)]).await;
    replay.write(vec![segment(1, 2, 1, Terminated), segment(2, 5, 2, Continues)]).await;
    let expected = [
        (vec![1000, 1001, 1002], 0),
        (vec![1000, 1001, 1002, 1003], 1),
        (vec![1001, 1002, 1003], 1),
        (vec![2000, 2001], 0),
        (vec![2005, 2006, 2007], 0),
        (vec![2005, 2006, 2007], 1),
    ];
    assert_eq!(distinct(&replay.draw(0, 500).await), expected);
}

#[tokio::test]
async fn a_sequence_reaches_back_to_no_step_whose_frames_are_evicted() {
    let mut replay = sequences(TableSpec { capacity: 3, frame_stack: 2, ..spec() }).await;
    replay.write(vec![segment(1, 0, 5, Terminated)]).await;
    assert_eq!(distinct(&replay.draw(0, 200).await), [(vec![1003, 1004, 1005], 0), (vec![1003, 1004, 1005], 1)]);
}

#[tokio::test]
async fn a_sequence_has_its_first_steps_state_which_is_zero_if_the_writer_gave_none() {
    let schema = spec().schema.with_extras(vec![Field::new(MEMORY_FIELD, Dtype::Float32, &[])]).unwrap();
    let mut replay = sequences(TableSpec { schema, capacity: 6, ..spec() }).await;
    let with_states = |episode| {
        let mut segment = segment(episode, 0, 3, Terminated);
        segment.step.push([7f32, 8.0, 9.0].map(f32::to_le_bytes).concat());
        vec![segment]
    };
    replay.write(with_states(0)).await;
    replay.write(with_states(1)).await;
    replay.write(vec![segment(2, 0, 3, Terminated)]).await;
    let batch = replay.draw(0, 200).await;
    let firsts = observed(&batch).into_iter().step_by(3).map(|first| first as u32);
    let states = Dtype::Float32.to_f32(&batch.extras()[0]).into_iter().map(|state| state as u32);
    assert_eq!(firsts.zip(states).collect::<BTreeSet<_>>(), [(1000, 7), (1001, 8), (2000, 0), (2001, 0)].into());
}

#[tokio::test]
async fn a_sequences_priority_goes_to_its_own_steps_and_no_further() {
    let selector = Selector::Prioritized { channels: 1, exponent: 1.0 };
    let mut replay = sequences(TableSpec { selector, ..spec() }).await;
    replay.write(vec![segment(1, 0, 3, Terminated), segment(2, 0, 3, Terminated)]).await;
    let batch = replay.draw(0, 200).await;
    let row = (0..200).find(|&row| distinct(&batch.slice(row..row + 1)) == [(vec![1000, 1001, 1002, 1003], 1)]);
    let keys = vec![batch.keys()[row.unwrap()]];
    replay
        .table
        .update_priorities(&[v1::PriorityUpdate { keys, priorities: vec![10.0], span: 5, ..Default::default() }])
        .await;
    assert!((replay.stats(0).mass[0] - 24.0).abs() < 1e-3);
}

#[tokio::test]
async fn a_shape_that_cannot_be_served_is_refused() {
    for (n_step, shape, said) in [
        (2, SHAPE, "n_step = 1"),
        (1, v1::Sequences { length: 0, ..SHAPE }, "length is 0"),
        (1, v1::Sequences { burn_in: u32::MAX, ..SHAPE }, "burn-in is"),
    ] {
        let replay = Fixture::local(TableSpec { n_step, ..spec() }).await;
        let request = v1::SampleRequest { table: "test".into(), sequences: Some(shape), ..Default::default() };
        assert!(replay.table.shards()[0].sample(request).await.unwrap_err().message().contains(said));
    }
}
