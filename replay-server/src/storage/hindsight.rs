//! Giving sampled rows a goal that their episode went on to achieve.
//!
//! This is the "future" strategy of "Hindsight Experience Replay" (Andrychowicz et al.).

use covey_proto::Hindsight;
use rand::{Rng, RngExt};

use super::Slot;
use super::link::Next;
use super::ring::Ring;

/// Steps ahead. It bounds the work for each row, however long an episode is.
const HORIZON: usize = 1000;

/// `columns` are those that [`super::gather::rows`] gave for these `slots`.
pub fn relabel(ring: &Ring, goals: Hindsight, slots: &[Slot], columns: &mut [Vec<u8>], random: &mut impl Rng) {
    let fields = ring.observations.len();
    let mut ahead = Vec::new();
    for (row, &slot) in slots.iter().enumerate() {
        if !random.random_bool(goals.share) {
            continue;
        }
        ahead.clear();
        ahead.extend(ring.forwards_from(slot).take(HORIZON));
        let goal = match ring.links[ahead[random.random_range(0..ahead.len())] as usize].next() {
            Next::Step(slot) => ring.observations[goals.achieved].get(slot),
            Next::Tail(tail) => ring.tails[goals.achieved].get(tail),
        };
        for column in [goals.desired, fields + goals.desired] {
            let stack = columns[column].len() / slots.len();
            columns[column][row * stack..][..stack]
                .chunks_mut(goal.len())
                .for_each(|frame| frame.copy_from_slice(goal));
        }
    }
}
