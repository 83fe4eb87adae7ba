//! Interleaved episodes, gaps and eviction, against a model that keeps a plain list of steps.

use covey_proto::{Ending, Selector, TableSpec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::fixture::{Fixture, Row, segment, spec};

#[derive(Clone, Copy)]
struct Step {
    episode: u64,
    step: u64,
    ending: Ending,
}

fn expected_row(stored: &[Step], spec: &TableSpec, Step { episode, step, .. }: Step) -> Option<Row> {
    let find = |step: u64| stored.iter().find(|other| (other.episode, other.step) == (episode, step));
    let stack = |newest: u64| (0..spec.frame_stack as u64).rev().map(move |back| newest.saturating_sub(back));
    if stack(step).any(|frame| find(frame).is_none()) {
        return None;
    }
    let mut reward = 0.0;
    let mut discount = 1.0;
    let mut end = step;
    while end < step + spec.n_step as u64 {
        let Some(current) = find(end) else {
            let gap = stored.iter().any(|other| other.episode == episode && other.step > end);
            if gap { break } else { return None }
        };
        reward += discount * (end + 1) as f64;
        discount *= if current.ending == Ending::Terminated { 0.0 } else { spec.gamma };
        end += 1;
        if current.ending != Ending::Continues {
            break;
        }
    }
    let frames = |newest| stack(newest).map(|frame| (1000 * episode + frame) as f32).collect();
    Some(Row {
        frames: frames(step),
        action: (step % 5) as f32,
        reward: reward as f32,
        discount: discount as f32,
        next_frames: frames(end),
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(0), ..Default::default() })]

    #[test]
    fn replay_gives_exactly_the_rows_of_the_model(
        (n_step, frame_stack, spare, prioritized) in (1..5usize, 1..5usize, 0..30u64, any::<bool>()),
        writes in prop::collection::vec((0..3usize, 1..12u64, 0..8u8), 1..25),
    ) {
        let selector = if prioritized { Selector::Prioritized { channels: 1, exponent: 1.0 } } else { Selector::Uniform };
        let capacity = (n_step + frame_stack - 1) as u64 + spare;
        let spec = TableSpec { n_step, frame_stack, capacity, selector, ..spec() };
        tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(async {
            let mut replay = Fixture::local(spec.clone()).await;
            let mut positions = [(0, 0), (1, 0), (2, 0)];
            let mut all = Vec::new();
            for (env, steps, fate) in writes {
                let (episode, first) = positions[env];
                let ending = [Ending::Terminated, Ending::Truncated].get(fate as usize).copied().unwrap_or(Ending::Continues);
                replay.write(vec![segment(episode, first, steps, ending)]).await;
                all.extend((first..first + steps).map(|step| Step { episode, step, ending: Ending::Continues }));
                all.last_mut().unwrap().ending = ending;
                let gap = u64::from(fate == 2);
                positions[env] = if ending == Ending::Continues { (episode, first + steps + gap) } else { (episode + 3, 0) };
            }
            let stored = &all[all.len().saturating_sub(capacity as usize)..];
            let mut expected: Vec<_> = stored.iter().filter_map(|&step| expected_row(stored, &spec, step)).collect();
            expected.sort_by_key(|row| *row.frames.last().unwrap() as u64);
            assert_eq!(replay.stats(0).sampleable, expected.len() as u64);
            assert_eq!(replay.rows().await, expected);
        });
    }
}

#[tokio::test]
async fn reading_gives_back_interleaved_episodes_whole_across_pages_and_after_eviction() {
    let mut replay = Fixture::local(TableSpec { capacity: 300_000, ..spec() }).await;
    let lone = |episode| segment(episode, 0, 5, Ending::Terminated);
    replay.write(vec![lone(0), segment(1, 0, 100_000, Ending::Continues), lone(2)]).await;
    replay.write(vec![segment(1, 100_000, 199_997, Ending::Continues)]).await;

    let read = replay.table.shards()[0].read_all("test", &spec().schema).await.unwrap();
    let (short, long) = read.split_last().unwrap();
    assert!(long.len() > 1 && short.observation == lone(2).observation && short.header.ending == Ending::Terminated);
    let whole = segment(1, 2, 299_995, Ending::Truncated);
    let mut start = 0;
    for part in long {
        let expected = whole.part(start..start + part.header.steps);
        assert!(part.observation == expected.observation && part.step == expected.step);
        assert_eq!((part.header.first_step, part.header.ending), (start as u64 + 1, expected.header.ending));
        start += part.header.steps;
    }
    assert_eq!(start, 299_995);
}
