//! Turning drawn steps into sequences of the steps around them. See `Sequences` in `replay.proto`.
//!
//! A sequence follows the links between an episode's steps, so it cannot cross an end or a gap.

use covey_proto::{TableSpec, v1};
use rand::{Rng, RngExt};

use super::ring::Ring;
use super::selector::Selector;
use super::{Slot, gather};

pub struct Sequence {
    /// The burn-in's steps, and then the others.
    slots: Vec<Slot>,
    burn_in: usize,
}

impl Sequence {
    pub fn around(drawn: Slot, shape: v1::Sequences, ring: &Ring, selector: &Selector, random: &mut impl Rng) -> Self {
        // A step whose stack of frames has lost its oldest cannot be sampled, and ends the way back.
        let before = |slot| ring.backward_from(Some(slot)).skip(1).take_while(|&slot| selector.contains(slot));
        let place = random.random_range(0..shape.length as usize);
        let first = before(drawn).take(place).last().unwrap_or(drawn);

        let mut slots: Vec<Slot> = before(first).take(shape.burn_in as usize).collect();
        slots.reverse();
        let burn_in = slots.len();
        slots.extend(ring.forward_from(first).take(shape.length as usize));
        Self { slots, burn_in }
    }

    pub fn first_after_burn_in(&self) -> Slot {
        self.slots[self.burn_in]
    }

    fn last(&self) -> Slot {
        self.slots[self.slots.len() - 1]
    }
}

/// The columns of `SampleResponse` up to the keys.
pub fn rows(ring: &Ring, spec: &TableSpec, shape: v1::Sequences, sequences: &[Sequence]) -> Vec<Vec<u8>> {
    let mut padded = Vec::with_capacity(sequences.len() * shape.steps());
    for sequence in sequences {
        padded.extend(sequence.slots.iter().copied().chain(std::iter::repeat(sequence.last())).take(shape.steps()));
    }
    let firsts: Vec<Slot> = sequences.iter().map(|sequence| sequence.slots[0]).collect();
    let lasts: Vec<Slot> = sequences.iter().map(Sequence::last).collect();
    let counts = |count: fn(&Sequence) -> usize| {
        sequences.iter().flat_map(|sequence| (count(sequence) as u32).to_le_bytes()).collect()
    };

    let gather::Returns { rewards, discounts, .. } = gather::returns(ring, spec, &padded);
    let mut columns = gather::observations(ring, spec, &padded);
    columns.extend(gather::next_observations(ring, spec, &lasts));
    columns.extend([gather::actions(ring, &padded), rewards, discounts]);
    columns.extend(gather::extras(ring, &firsts));
    columns.extend([counts(|sequence| sequence.slots.len()), counts(|sequence| sequence.burn_in)]);
    columns
}
