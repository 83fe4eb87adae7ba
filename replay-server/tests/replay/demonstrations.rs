//! Corrections, which a shard copies to a table of their own, and batches with a share from other tables.

use std::collections::BTreeSet;

use covey_proto::Ending::{Continues, Terminated};
use covey_proto::{Selector, TableSpec, v1};
use covey_replay::{Mixture, ReplayService, Sampler, Shard, SyncPolicy};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::TempDir;

use crate::fixture::{Fixture, observed, segment, spec};

/// A table and the one for its corrections, on the same shards.
async fn with_corrections(spec: TableSpec, shards: Vec<Shard>) -> [Fixture; 2] {
    let copies = TableSpec { name: TableSpec::corrections_of(&spec.name), capacity: 3000, n_step: 1, ..spec.clone() };
    [Fixture::on(spec, shards.clone()).await, Fixture::on(copies, shards).await]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(0), cases: 64, ..Default::default() })]

    /// Two episodes of 30 steps come in segments of random lengths, several to a message.
    #[test]
    fn the_copies_give_the_very_rows_of_the_corrected_steps_however_the_steps_were_sent(
        frame_stack in 1..5usize,
        corrected in prop::collection::btree_set((0..2u64, 4..30u64), 1..25),
        cuts in prop::collection::vec((1..9u64, any::<bool>()), 30),
    ) {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let shards = (0..2).map(|_| Shard::local(Default::default())).collect();
            let [mut own, mut copies] = with_corrections(TableSpec { frame_stack, shards: 2, ..spec() }, shards).await;
            let mut message = Vec::new();
            let mut sent = 0;
            for (length, ends_message) in cuts {
                let steps = length.min(30 - sent);
                let ending = if sent + steps == 30 { Terminated } else { Continues };
                message.extend([0, 1].map(|episode| segment(episode, sent, steps, ending)));
                sent += steps;
                if ends_message || sent == 30 {
                    own.writer.mark_corrections(corrected.iter().copied());
                    own.write(std::mem::take(&mut message)).await;
                }
                if sent == 30 {
                    break;
                }
            }
            copies.table.refresh().await;

            let mut expected = own.rows().await;
            expected.retain(|row| {
                let newest = *row.frames.last().unwrap() as u64;
                let step = (newest / 1000, newest % 1000);
                // The frames that a correction needs may just fill the gap since the one before.
                let neighbors = corrected.range(..step).last().zip(corrected.range(step..).next());
                let fills_gap = |(before, after): (&(u64, u64), _)| after == &(before.0, before.1 + frame_stack as u64);
                corrected.contains(&step) || neighbors.is_some_and(fills_gap)
            });
            assert_eq!(copies.rows().await, expected);
            assert_eq!((own.table.accepted(), own.table.corrections()), (60, Some(corrected.len() as u64)));
        });
    }
}

#[tokio::test]
async fn corrections_outlast_eviction_and_a_restart_and_a_repeated_message_adds_none() {
    let folder = TempDir::new().unwrap();
    let open = || {
        let shard = Shard::local(ReplayService::on_disk(folder.path(), SyncPolicy::Checkpoints).unwrap());
        with_corrections(TableSpec { capacity: 100, n_step: 3, ..spec() }, vec![shard])
    };
    let send = async |own: &Fixture, corrections: &[u32]| {
        let packed = v1::Segments::pack(&spec().schema, &[segment(0, 0, 5, Continues)]);
        let segments = Some(v1::Segments { corrections: corrections.into(), ..packed });
        let request = v1::WriteRequest { table: "test".into(), writer: 7, sequence: 1, segments, shard: 0 };
        own.table.shards()[0].write(request).await
    };
    let [mut own, copies] = open().await;
    for bad in [&[5][..], &[2, 1], &[1, 1]] {
        assert!(send(&own, bad).await.unwrap_err().message().contains("corrections must be rising rows"));
    }
    assert!(!send(&own, &[1, 4]).await.unwrap().repeated);
    // These fill several files of the log, so that the one with the corrections is deleted.
    for episode in 1..80 {
        own.write(vec![segment(episode, 0, 900, Terminated)]).await;
    }
    drop((own, copies));

    let [own, mut copies] = open().await;
    assert!(send(&own, &[1, 4]).await.unwrap().repeated);
    copies.table.refresh().await;
    let rows: Vec<_> = copies.rows().await.into_iter().map(|row| (row.frames[0], row.reward, row.discount)).collect();
    assert_eq!(rows, [(1.0, 2.0, 0.9), (4.0, 5.0, 0.9)]);
    assert_eq!((copies.table.accepted(), own.table.corrections()), (2, Some(2)));
}

/// Three tables on two shards, which hold the episodes 0, 1 and 2 with these lengths.
async fn tables(selector: Selector, lengths: [u64; 3]) -> Vec<Fixture> {
    let shards: Vec<_> = (0..2).map(|_| Shard::local(Default::default())).collect();
    let mut tables = Vec::new();
    for (episode, steps) in (0..).zip(lengths) {
        let spec = TableSpec { name: format!("{episode}"), shards: 2, selector, ..spec() };
        let mut table = Fixture::on(spec, shards.clone()).await;
        table.write((steps > 0).then(|| segment(episode, 0, steps, Terminated)).into_iter().collect()).await;
        tables.push(table);
    }
    tables
}

fn mixture(tables: &[Fixture], share: f64) -> Mixture {
    let mut samplers = tables.iter().map(|fixture| Sampler::new(fixture.table.clone(), 0));
    Mixture::new(samplers.next().unwrap(), samplers.collect(), share)
}

/// For each of 400 draws of this size, the rows from each table.
async fn counts(lengths: [u64; 3], share: f64, rows: u32) -> Vec<[usize; 3]> {
    let mut mixture = mixture(&tables(Selector::Uniform, lengths).await, share);
    let (batch, demonstrations) = mixture.sample(&[v1::Draw { channel: 0, rows }; 400], 0.0, 1).await.unwrap().unwrap();
    let observed = observed(&batch);
    assert_eq!(demonstrations, observed.iter().filter(|&&value| value >= 1000.0).count());
    let count =
        |draw: &[f32]| [0, 1, 2].map(|table| draw.iter().filter(|&&value| value as usize / 1000 == table).count());
    observed.chunks(rows as usize).map(count).collect()
}

#[tokio::test]
async fn every_draw_has_its_share_from_the_demonstrations_as_from_one_table() {
    let draws = counts([900, 60, 20], 0.25, 40).await;
    assert!(draws.iter().all(|[own, ..]| *own == 30));
    let corrections: usize = draws.iter().map(|draw| draw[2]).sum();
    assert!((900..1100).contains(&corrections), "{corrections} of 4000");

    let single_rows: usize = counts([900, 60, 0], 0.25, 1).await.iter().map(|draw| draw[1]).sum();
    assert!((70..130).contains(&single_rows), "{single_rows} of 400");
    for (lengths, expected) in [([900, 0, 3], [37, 0, 3]), ([900, 0, 0], [40, 0, 0]), ([0, 9, 0], [0, 40, 0])] {
        assert_eq!(BTreeSet::from_iter(counts(lengths, 0.5, 40).await), [expected].into());
    }
}

#[tokio::test]
async fn a_priority_that_is_sent_to_every_table_reaches_only_its_own_row() {
    let tables = tables(Selector::Prioritized { channels: 1, exponent: 1.0 }, [50, 50, 0]).await;
    let mut mixture = mixture(&tables, 0.5);
    let draws = [v1::Draw { channel: 0, rows: 100 }; 40];
    let (batch, _) = mixture.sample(&draws, 1.0, 1).await.unwrap().unwrap();
    let is_favored = |value: f32| value == 7.0 || value == 1003.0;
    let priorities = observed(&batch).into_iter().map(|value| if is_favored(value) { 49.0 } else { 1.0 }).collect();
    let updates = [v1::PriorityUpdate { keys: batch.keys(), priorities, ..Default::default() }];
    for fixture in &tables {
        fixture.table.update_priorities(&updates).await;
    }

    let (batch, _) = mixture.sample(&draws, 1.0, 2).await.unwrap().unwrap();
    let observed = observed(&batch);
    for favored in [7.0, 1003.0] {
        let count = observed.iter().filter(|&&value| value == favored).count();
        assert!((900..1100).contains(&count), "{favored} came {count} times in 4000");
    }
    for (value, weight) in observed.into_iter().zip(batch.weights.unwrap()) {
        assert!((weight - if is_favored(value) { 1.0 / 49.0 } else { 1.0 }).abs() < 1e-4, "{value} has {weight}");
    }
}
