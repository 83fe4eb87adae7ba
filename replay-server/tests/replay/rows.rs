//! What a sampled row holds.

use covey_proto::Ending::{Continues, Terminated, Truncated};
use covey_proto::TableSpec;

use crate::fixture::{Fixture, segment, spec};

#[tokio::test]
async fn n_step_targets_match_the_worked_numbers() {
    // Rewards 1, 2, 3; gamma 0.9; the next observation is worth 10.
    for (steps, ending, discount, target) in
        [(3, Continues, 0.729, 12.52), (2, Terminated, 0.0, 2.8), (2, Truncated, 0.81, 10.9)]
    {
        let mut replay = Fixture::local(TableSpec { n_step: 3, ..spec() }).await;
        replay.write(vec![segment(0, 0, steps, ending)]).await;
        let first = &replay.rows().await[0];
        assert!((first.discount - discount).abs() < 1e-6, "{first:?}");
        assert!((first.reward + 10.0 * first.discount - target).abs() < 1e-5, "{first:?}");
        assert_eq!(first.next_frames, [steps as f32]);
    }
}

#[tokio::test]
async fn a_time_limit_bootstraps_from_the_true_last_observation() {
    let mut replay = Fixture::local(spec()).await;
    replay.write(vec![segment(1, 0, 2, Truncated), segment(2, 0, 1, Continues)]).await;
    let rows = replay.rows().await;
    let transitions: Vec<_> = rows.iter().map(|row| (row.frames[0], row.next_frames[0], row.discount)).collect();
    assert_eq!(transitions, [(1000.0, 1001.0, 0.9), (1001.0, 1002.0, 0.9), (2000.0, 2001.0, 0.9)]);
}

#[tokio::test]
async fn a_step_waits_for_its_look_ahead() {
    let mut replay = Fixture::local(TableSpec { n_step: 3, ..spec() }).await;
    for (step, ending, sampleable) in [(0, Continues, 0), (1, Continues, 0), (2, Continues, 1), (3, Terminated, 4)] {
        replay.write(vec![segment(0, step, 1, ending)]).await;
        assert_eq!(replay.rows().await.len(), sampleable);
    }
}

#[tokio::test]
async fn a_gap_truncates_the_episode_and_never_terminates_it() {
    let mut replay = Fixture::local(TableSpec { n_step: 3, ..spec() }).await;
    replay.write(vec![segment(0, 0, 2, Continues), segment(0, 5, 1, Continues)]).await;
    let rows = replay.rows().await;
    let transitions: Vec<_> = rows.iter().map(|row| (row.next_frames[0], row.discount)).collect();
    assert_eq!(transitions, [(2.0, 0.81), (2.0, 0.9)]);
}

#[tokio::test]
async fn a_segment_that_starts_from_another_observation_is_not_linked() {
    let mut replay = Fixture::local(spec()).await;
    let mut stranger = segment(7, 1, 1, Continues);
    stranger.header.episode = 0;
    replay.write(vec![segment(0, 0, 1, Continues), stranger]).await;
    assert_eq!(replay.rows().await[0].next_frames, [1.0]);
}

#[tokio::test]
async fn a_frame_stack_repeats_the_first_frame_and_stays_in_its_episode() {
    let mut replay = Fixture::local(TableSpec { frame_stack: 3, ..spec() }).await;
    replay.write(vec![segment(0, 0, 1, Continues), segment(1, 0, 1, Truncated), segment(0, 1, 2, Terminated)]).await;
    let stacks: Vec<_> = replay.rows().await.into_iter().map(|row| [row.frames, row.next_frames].concat()).collect();
    let expected = [
        [0.0, 0.0, 0.0, 0.0, 0.0, 1.0],
        [0.0, 0.0, 1.0, 0.0, 1.0, 2.0],
        [0.0, 1.0, 2.0, 1.0, 2.0, 3.0],
        [1000.0, 1000.0, 1000.0, 1000.0, 1000.0, 1001.0],
    ];
    assert_eq!(stacks, expected);
}

#[tokio::test]
async fn the_oldest_steps_are_evicted_and_counted() {
    let mut replay = Fixture::local(TableSpec { capacity: 4, ..spec() }).await;
    replay.write(vec![segment(0, 0, 11, Terminated)]).await;
    let kept: Vec<_> = replay.rows().await.iter().map(|row| row.frames[0]).collect();
    assert_eq!(kept, [7.0, 8.0, 9.0, 10.0]);
    let stats = replay.stats(0);
    assert_eq!((stats.accepted, stats.stored, stats.evicted), (11, 4, 7));
}
