//! Priorities, their channels and importance weights.

use covey_proto::Ending::Terminated;
use covey_proto::{Selector, TableSpec, v1};

use crate::fixture::{Fixture, observed, segment, spec};

fn prioritized(channels: usize, exponent: f64) -> TableSpec {
    TableSpec { selector: Selector::Prioritized { channels, exponent }, ..spec() }
}

#[tokio::test]
async fn probabilities_and_weights_match_the_worked_numbers_on_one_shard_or_two() {
    for shards in [1, 2] {
        let mut replay = Fixture::local(TableSpec { shards, ..prioritized(1, 0.6) }).await;
        replay.write((0..3).map(|episode| segment(episode, 0, 1, Terminated)).collect()).await;
        replay.prioritize(0, |observation| [1.0, 2.0, 4.0][observation as usize / 1000]).await;

        let total: f64 = (0..shards).map(|shard| replay.stats(shard).mass[0]).sum();
        let batch = replay.draw(0, 100).await;
        for ((observation, mass), weight) in observed(&batch).into_iter().zip(batch.mass()).zip(batch.weights.unwrap())
        {
            let row = observation as usize / 1000;
            assert!((f64::from(mass) / total - [0.207766, 0.314914, 0.477320][row]).abs() < 1e-6);
            assert!((weight - [1.0, 0.846745, 0.716978][row]).abs() < 1e-6);
        }
    }
}

#[tokio::test]
async fn writing_one_channel_leaves_the_others_alone() {
    let mut replay = Fixture::local(prioritized(2, 0.5)).await;
    replay.write(vec![segment(0, 0, 4, Terminated)]).await;
    replay.prioritize(1, |observation| if observation == 2.0 { 1.47 } else { 0.0 }).await;
    assert!(replay.draw(0, 100).await.mass().iter().all(|&mass| mass == 1.0));
    let favoured = replay.draw(1, 100).await.mass().into_iter().filter(|mass| (mass - 1.212436).abs() < 1e-5);
    assert!(favoured.count() > 95);
}

#[tokio::test]
async fn a_new_row_enters_with_the_largest_priority_of_any_shard() {
    let mut replay = Fixture::local(TableSpec { shards: 2, ..prioritized(2, 0.5) }).await;
    replay.write(vec![segment(0, 0, 1, Terminated)]).await;
    replay.prioritize(0, |_| 9.0).await;
    replay.write(vec![segment(1, 0, 1, Terminated)]).await;
    let mass = replay.stats(1).mass;
    assert!((mass[0] - 3.0).abs() < 1e-5 && mass[1] == 1.0, "{mass:?}");
}

#[tokio::test]
async fn a_late_priority_does_not_hit_the_row_that_took_its_slot() {
    let mut replay = Fixture::local(TableSpec { capacity: 2, ..prioritized(1, 1.0) }).await;
    replay.write(vec![segment(0, 0, 2, Terminated)]).await;
    let keys = replay.draw(0, 50).await.keys();
    replay.write(vec![segment(1, 0, 2, Terminated)]).await;
    replay
        .table
        .update_priorities(&[v1::PriorityUpdate { channel: 0, keys, priorities: vec![0.0; 50], largest: 0.0, span: 0 }])
        .await;
    assert_eq!(replay.stats(0).mass, [2.0]);
}

#[tokio::test]
async fn a_bad_priority_refuses_the_whole_request() {
    let mut replay = Fixture::local(prioritized(1, 1.0)).await;
    replay.write(vec![segment(0, 0, 1, Terminated)]).await;
    let keys = replay.draw(0, 2).await.keys();
    for (channel, priorities) in [(0, vec![5.0, f32::NAN]), (0, vec![5.0, -1.0]), (0, vec![5.0]), (1, vec![5.0, 5.0])] {
        let updates = vec![v1::PriorityUpdate { channel, keys: keys.clone(), priorities, largest: 0.0, span: 0 }];
        let reply = replay.table.shards()[0]
            .update_priorities(v1::UpdatePrioritiesRequest { table: "test".into(), updates })
            .await;
        assert_eq!(reply.unwrap_err().code(), tonic::Code::InvalidArgument);
    }
    assert_eq!(replay.draw(0, 1).await.mass(), [1.0]);
}
