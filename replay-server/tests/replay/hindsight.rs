use std::collections::BTreeMap;

use covey_proto::{Dtype, Ending, Field, Hindsight, Schema, Segment, TableSpec};

use crate::fixture::{Fixture, served, spec};

const GOAL: u8 = 99;

fn schema() -> Schema {
    let fields = [("at", 1), ("goal", 1), ("wide", 2)].map(|(name, width)| Field::new(name, Dtype::Uint8, &[width]));
    Schema::new(fields.into(), Field::discrete("action", 1), vec![]).unwrap()
}

/// Step t of episode e is at 10 e + t.
fn steps(episode: u8, steps: std::ops::Range<u8>, ending: Ending) -> Segment {
    let observation = |step| [vec![10 * episode + step], vec![GOAL], vec![0, 0]];
    let mut segment = Segment::starting_at(episode.into(), steps.start.into(), &observation(steps.start));
    for step in steps {
        segment.push(&[&[0; 8], &[0; 4]], &observation(step + 1));
    }
    segment.header.ending = ending;
    segment
}

#[tokio::test]
async fn a_share_of_rows_get_a_later_place_of_their_own_episode_in_every_frame() {
    let hindsight = Hindsight::new(&schema(), ["at", "goal"], 0.8).ok();
    let mut replay =
        Fixture::on(TableSpec { schema: schema(), hindsight, frame_stack: 2, ..spec() }, vec![served().await.0]).await;
    replay.write(vec![steps(0, 0..2, Ending::Continues), steps(1, 0..1, Ending::Terminated)]).await;
    replay.write(vec![steps(0, 2..4, Ending::Truncated)]).await;

    let batch = replay.draw(0, 50_000).await;
    let mut counts = BTreeMap::<_, f64>::new();
    assert_eq!(batch.observation()[1], batch.next_observation()[1]);
    assert_eq!(batch.extras(), [vec![GOAL; 50_000]], "the stored goals");
    for (at, goal) in batch.observation()[0].chunks(2).zip(batch.observation()[1].chunks(2)) {
        assert_eq!(goal[0], goal[1]);
        *counts.entry((at[1], goal[0])).or_default() += 1.0 / 10_000.0;
    }
    for (at, last) in [(0, 4), (1, 4), (2, 4), (3, 4), (10, 11)] {
        for (goal, share) in (at + 1..=last).map(|goal| (goal, 0.8 / f64::from(last - at))).chain([(GOAL, 0.2)]) {
            let frequency = counts.remove(&(at, goal)).unwrap_or(0.0);
            assert!((frequency - share).abs() < 0.03, "{frequency} from {at} to {goal}");
        }
    }
    assert!(counts.is_empty(), "{counts:?}");
}

#[test]
fn goals_that_cannot_be_swapped_are_refused_with_the_reason() {
    for (names, share, said) in [
        (["at", "aim"], 0.5, "only [\"at\", \"goal\", \"wide\"]"),
        (["at", "wide"], 0.5, "one dtype and shape"),
        (["at", "at"], 0.5, "two goals"),
        (["at", "goal"], f64::NAN, "at most 1"),
    ] {
        assert!(Hindsight::new(&schema(), names, share).unwrap_err().0.contains(said), "{said}");
    }
    let hindsight = Hindsight::new(&schema(), ["at", "goal"], 1.0).ok();
    assert!(
        TableSpec { schema: schema(), hindsight, n_step: 3, ..spec() }.check().unwrap_err().0.contains("n_step is 3")
    );
}
