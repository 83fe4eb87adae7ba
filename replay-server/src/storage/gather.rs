//! Turning stored steps into rows: n-step returns and frame stacks.

use std::hint::black_box;

use covey_proto::{Ending, TableSpec};

use super::Slot;
use super::link::Next;
use super::ring::Ring;
use super::rows::Rows;

/// Where an observation is kept.
#[derive(Clone, Copy)]
enum Frame {
    Step(Slot),
    Tail(u32),
}

/// The columns of `SampleResponse` up to the keys, for sampleable `slots`.
pub fn rows(ring: &Ring, spec: &TableSpec, slots: &[Slot]) -> Vec<Vec<u8>> {
    let [actions, rewards, extras @ ..] = &ring.steps[..] else { unreachable!("every schema has both") };
    let mut frames = Vec::with_capacity(slots.len() * spec.frame_stack);
    let mut next_frames = Vec::with_capacity(slots.len() * spec.frame_stack);
    let mut returns = Vec::with_capacity(4 * slots.len());
    let mut discounts = Vec::with_capacity(4 * slots.len());

    // Rows lie far apart. A tight loop of loads lets the processor wait for many of them at once.
    black_box(slots.iter().filter(|&&slot| ring.links[slot as usize].next() == Next::Tail(0)).count());
    prefetch(slots.iter().map(|&slot| rewards.get(slot)));
    for &slot in slots {
        let mut n_step_return = 0.0;
        let mut discount = 1.0;
        let mut last = slot;
        for step in ring.forward_from(slot).take(spec.n_step) {
            let reward = rewards.get(step).first_chunk().map_or(0.0, |bytes| f32::from_le_bytes(*bytes));
            n_step_return += discount * f64::from(reward);
            discount *= spec.gamma;
            last = step;
        }
        if ring.ending_after(last) == Some(Ending::Terminated) {
            discount = 0.0;
        }
        returns.extend((n_step_return as f32).to_le_bytes());
        discounts.extend((discount as f32).to_le_bytes());

        push_history(ring, slot, spec.frame_stack, &mut frames);
        push_history(ring, last, spec.frame_stack - 1, &mut next_frames);
        next_frames.push(match ring.links[last as usize].next() {
            Next::Step(slot) => Frame::Step(slot),
            Next::Tail(tail) => Frame::Tail(tail),
        });
    }

    let observation_column = |frames: &[Frame], field: usize| {
        let steps = &ring.observations[field];
        let tails = &ring.tails[field];
        concat_rows(
            steps.row_bytes(),
            frames.iter().map(|frame| match *frame {
                Frame::Step(slot) => steps.get(slot),
                Frame::Tail(tail) => tails.get(tail),
            }),
        )
    };
    let step_column = |column: &Rows| concat_rows(column.row_bytes(), slots.iter().map(|&slot| column.get(slot)));
    let fields = 0..ring.observations.len();
    let mut columns = Vec::with_capacity(2 * fields.len() + 3 + extras.len());
    columns.extend(fields.clone().map(|field| observation_column(&frames, field)));
    columns.extend(fields.map(|field| observation_column(&next_frames, field)));
    columns.extend([step_column(actions), returns, discounts]);
    columns.extend(extras.iter().map(step_column));
    columns
}

/// Appends the `count` observations up to `newest`, oldest first, repeating an episode's first.
fn push_history(ring: &Ring, newest: Slot, count: usize, frames: &mut Vec<Frame>) {
    let start = frames.len();
    let mut history = ring.backward_from(Some(newest));
    let mut oldest = newest;
    for _ in 0..count {
        oldest = history.next().unwrap_or(oldest);
        frames.push(Frame::Step(oldest));
    }
    frames[start..].reverse();
}

fn concat_rows<'a>(row_bytes: usize, rows: impl ExactSizeIterator<Item = &'a [u8]> + Clone) -> Vec<u8> {
    prefetch(rows.clone());
    let mut column = Vec::with_capacity(rows.len() * row_bytes);
    rows.for_each(|row| column.extend_from_slice(row));
    column
}

/// Brings both ends of each row into the cache.
fn prefetch<'a>(rows: impl Iterator<Item = &'a [u8]>) {
    black_box(rows.fold(0, |bits, row| bits | row[0] | row[row.len() - 1]));
}
