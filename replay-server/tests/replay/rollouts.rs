use covey_proto::{Ending, Segment, Selector, TableSpec, Version, v1};

use crate::fixture::{Fixture, segment, served, spec};

fn made_by(start: u32, number: u64, episode: u64, steps: u64) -> Segment {
    let mut segment = segment(episode, 0, steps, Ending::Terminated);
    segment.header.version = Version { start, number };
    segment
}

fn counts(replay: &Fixture) -> [u64; 4] {
    let v1::TableStats { accepted, stored, evicted, consumed, .. } = replay.stats(0);
    [accepted, stored, evicted, consumed]
}

#[tokio::test]
async fn fresh_segments_come_once_and_in_order_and_all_others_are_counted() {
    let spec = TableSpec { selector: Selector::Rollouts, capacity: 20, ..spec() };
    let mut replay = Fixture::on(spec, vec![served().await.0]).await;
    replay
        .write(vec![
            made_by(2, 5, 0, 9),
            made_by(2, 5, 1, 8),
            made_by(2, 4, 2, 4),
            made_by(1, 9, 3, 2),
            made_by(2, 6, 4, 1),
        ])
        .await;
    assert!(counts(&replay) == [24, 15, 9, 0] && !replay.table.can_sample());

    let oldest = Version { start: 2, number: 5 };
    let taken = replay.table.take(oldest).await;
    assert_eq!(taken.iter().map(|(_, segment)| segment.header.episode).collect::<Vec<_>>(), [1, 4]);
    assert_eq!(taken[0].1.observation, made_by(2, 5, 1, 8).observation);
    assert!(counts(&replay) == [24, 0, 15, 9] && replay.table.take(oldest).await.is_empty());
}

#[tokio::test]
async fn a_shard_that_restarts_loses_only_what_was_not_yet_taken() {
    let mut replay = Fixture::local(TableSpec { selector: Selector::Rollouts, ..spec() }).await;
    replay.write(vec![made_by(1, 1, 0, 7)]).await;
    replay.table.take(Version::default()).await;
    replay.write(vec![made_by(1, 1, 1, 3)]).await;
    replay.table.shards()[0].drop_table(v1::DropTableRequest { table: "test".into() }).await.unwrap();
    replay.table.refresh().await;
    replay.table.revive().await;
    assert_eq!((counts(&replay), replay.table.status()[0].lost, replay.table.accepted()), ([7, 0, 0, 7], 3, 10));
}

#[tokio::test]
async fn a_table_for_sampling_gives_nothing_away() {
    let replay = Fixture::local(spec()).await;
    let refusal = replay.table.shards()[0].take(v1::TakeRequest { table: "test".into(), oldest: None }).await;
    assert_eq!(refusal.unwrap_err().code(), tonic::Code::InvalidArgument);
}
