//! Turning stored steps into rows: n-step returns and frame stacks.

use covey_proto::{Ending, TableSpec};

use super::Slot;
use super::ring::{Next, Ring};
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
    let (mut returns, mut discounts) = (Vec::with_capacity(4 * slots.len()), Vec::with_capacity(4 * slots.len()));

    for &slot in slots {
        let (mut sum, mut discount, mut last) = (0.0, 1.0, slot);
        for step in ring.forwards_from(slot).take(spec.n_step) {
            let reward = rewards.get(step).first_chunk().map_or(0.0, |bytes| f32::from_le_bytes(*bytes));
            sum += discount * f64::from(reward);
            discount *= spec.gamma;
            last = step;
        }
        let next = ring.links[last as usize].next;
        if matches!(next, Next::Tail(_, Ending::Terminated)) {
            discount = 0.0;
        }
        returns.extend((sum as f32).to_le_bytes());
        discounts.extend((discount as f32).to_le_bytes());

        push_history(ring, slot, spec.frame_stack, &mut frames);
        push_history(ring, last, spec.frame_stack - 1, &mut next_frames);
        next_frames.push(match next {
            Next::Step(slot) => Frame::Step(slot),
            Next::Tail(tail, _) => Frame::Tail(tail),
        });
    }

    let observed = |frames: &[Frame], field: usize| {
        let (steps, tails) = (&ring.observations[field], &ring.tails[field]);
        copy(
            steps.row_bytes(),
            frames.iter().map(|frame| match *frame {
                Frame::Step(slot) => steps.get(slot),
                Frame::Tail(tail) => tails.get(tail),
            }),
        )
    };
    let at_slots = |column: &Rows| copy(column.row_bytes(), slots.iter().map(|&slot| column.get(slot)));
    let fields = 0..ring.observations.len();
    (fields.clone().map(|field| observed(&frames, field)))
        .chain(fields.map(|field| observed(&next_frames, field)))
        .chain([at_slots(actions), returns, discounts])
        .chain(extras.iter().map(at_slots))
        .collect()
}

/// Appends the `count` observations up to `newest`, oldest first, repeating an episode's first.
fn push_history(ring: &Ring, newest: Slot, count: usize, frames: &mut Vec<Frame>) {
    let start = frames.len();
    let mut history = ring.backwards_from(Some(newest));
    let mut oldest = newest;
    for _ in 0..count {
        oldest = history.next().unwrap_or(oldest);
        frames.push(Frame::Step(oldest));
    }
    frames[start..].reverse();
}

fn copy<'a>(row_bytes: usize, rows: impl ExactSizeIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut column = Vec::with_capacity(rows.len() * row_bytes);
    rows.for_each(|row| column.extend_from_slice(row));
    column
}
