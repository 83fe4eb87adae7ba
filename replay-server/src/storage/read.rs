//! Handing back stored steps as the episodes that they came from.

use covey_proto::{Ending, Segment};

use super::Slot;
use super::link::{Next, Previous};
use super::ring::Ring;

/// Where reading goes on, in numbers of accepted steps: the episode that begins at or after
/// `episode`, from its step `step` on if that is later.
#[derive(Debug, Clone, Copy)]
pub struct Cursor {
    pub episode: u64,
    pub step: u64,
}

/// Segments of about `bytes` in all, and where the next ones begin.
pub fn page(ring: &Ring, cursor: Cursor, mut bytes: usize) -> (Vec<Segment>, Option<Cursor>) {
    let mut segments = Vec::new();
    let numbers = cursor.episode.max(ring.accepted() - ring.stored())..ring.accepted();
    for episode in numbers {
        let Some(head) = ring.slot_of(episode) else { continue };
        let first_step = match ring.links[head as usize].previous() {
            Previous::Step(_) => continue,
            Previous::EpisodeStart => 0,
            Previous::Lost => 1,
        };
        let resume = if episode == cursor.episode { cursor.step } else { 0 };
        let mut segment = None;
        let steps = (first_step..).zip(ring.forward_from(head));
        for (step, slot) in steps.skip_while(|&(_, slot)| ring.number_of(slot) < resume) {
            if bytes == 0 {
                segments.extend(segment);
                return (segments, Some(Cursor { episode, step: ring.number_of(slot) }));
            }
            let open = segment
                .get_or_insert_with(|| Segment::starting_at(episode, step, &observation_at(ring, Next::Step(slot))));
            let rows: Vec<_> = ring.steps.iter().map(|column| column.get(slot)).collect();
            let next_observation = observation_at(ring, ring.links[slot as usize].next());
            open.push(&rows, &next_observation);
            open.header.ending = ending(ring, slot);
            bytes = bytes.saturating_sub(rows.iter().chain(&next_observation).map(|row| row.len()).sum());
        }
        segments.extend(segment);
    }
    (segments, None)
}

/// The newest steps of an unfinished episode, at most `count` of them.
pub fn newest_steps(ring: &Ring, writer: u64, episode: u64, count: usize) -> Option<Segment> {
    let (last, next_step) = ring.open_end(writer, episode)?;
    let slots: Vec<Slot> = ring.backward_from(Some(last)).take(count).collect();
    let first_observation = observation_at(ring, Next::Step(*slots.last()?));
    let mut segment = Segment::starting_at(episode, next_step - slots.len() as u64, &first_observation);
    for &slot in slots.iter().rev() {
        let rows: Vec<_> = ring.steps.iter().map(|column| column.get(slot)).collect();
        segment.push(&rows, &observation_at(ring, ring.links[slot as usize].next()));
    }
    Some(segment)
}

fn observation_at(ring: &Ring, place: Next) -> Vec<&[u8]> {
    match place {
        Next::Step(slot) => ring.observations.iter().map(|column| column.get(slot)).collect(),
        Next::Tail(tail) => ring.tails.iter().map(|column| column.get(tail)).collect(),
    }
}

/// What follows a step. An episode that is still being played is as good as cut short.
fn ending(ring: &Ring, slot: Slot) -> Ending {
    match ring.ending_after(slot) {
        None => Ending::Continues,
        Some(Ending::Continues) => Ending::Truncated,
        Some(ending) => ending,
    }
}
