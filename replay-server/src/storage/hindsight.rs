//! Giving sampled rows a goal that their episode went on to achieve.
//!
//! This is the "future" strategy of "Hindsight Experience Replay" (Andrychowicz et al.).

use covey_proto::Hindsight;
use rand::{Rng, RngExt};

use super::Slot;
use super::link::Next;
use super::ring::Ring;

/// A goal comes from at most this many steps ahead. That bounds the work for each row, however long an episode is.
const HORIZON: usize = 1000;

/// Replaces the desired goal in some of the rows. `columns` are those that [`super::gather::rows`] gave for `slots`.
/// Returns a column of the goals that the rows' next observations were stored with.
pub fn relabel(
    ring: &Ring,
    goals: Hindsight,
    slots: &[Slot],
    columns: &mut [Vec<u8>],
    random: &mut impl Rng,
) -> Vec<u8> {
    let fields = ring.observations.len();
    let after = |slot: Slot, field: usize| match ring.links[slot as usize].next() {
        Next::Step(slot) => ring.observations[field].get(slot),
        Next::Tail(tail) => ring.tails[field].get(tail),
    };
    let mut stored_goals = Vec::new();
    let mut future_slots = Vec::new();
    for (row, &slot) in slots.iter().enumerate() {
        stored_goals.extend_from_slice(after(slot, goals.desired));
        if !random.random_bool(goals.share) {
            continue;
        }
        future_slots.clear();
        future_slots.extend(ring.forward_from(slot).take(HORIZON));
        let goal = after(future_slots[random.random_range(0..future_slots.len())], goals.achieved);
        // The goal goes into every frame of the observation and of the next observation.
        for column in [goals.desired, fields + goals.desired] {
            let stack_bytes = columns[column].len() / slots.len();
            for frame in columns[column][row * stack_bytes..][..stack_bytes].chunks_mut(goal.len()) {
                frame.copy_from_slice(goal);
            }
        }
    }
    stored_goals
}
