//! Rollouts as rows in order.
//!
//! A rollout is used once, so the frames before it are gone when it is. Each of its steps therefore carries
//! its own earlier frames, in extra fields that come after any others.

use crate::batch::Batch;
use crate::field::Field;
use crate::schema::Schema;
use crate::segments::{Ending, Segment};
use crate::table_spec::TableSpec;

/// The extra fields that hold each step's earlier frames. There are none unless frames are stacked.
pub fn history_fields(schema: &Schema, frame_stack: usize) -> impl Iterator<Item = Field> {
    let fields = if frame_stack > 1 { schema.observation() } else { &[] };
    fields.iter().map(move |field| {
        let shape = [&[frame_stack - 1], &field.shape[..]].concat();
        Field::new(&format!("history.{}", field.name), field.dtype, &shape)
    })
}

/// The columns of [`history_fields`], from `rows` rows of stacked frames: each stack without its newest frame.
pub fn history_columns(stacks: &[Vec<u8>], rows: usize, frame_stack: usize) -> impl Iterator<Item = Vec<u8>> {
    let stacks = if frame_stack > 1 { stacks } else { &[] };
    stacks.iter().map(move |column| {
        let stack_bytes = column.len() / rows;
        let history_bytes = stack_bytes - stack_bytes / frame_stack;
        column.chunks(stack_bytes).flat_map(|frames| &frames[..history_bytes]).copied().collect()
    })
}

/// Every step of the segments, in order. There is at least one, and all have passed the table's checks.
pub fn batch(spec: &TableSpec, segments: &[Segment]) -> Batch {
    const ACTION: usize = 0;
    const REWARD: usize = 1;
    let observation_fields = spec.schema.observation().len();
    let step_fields = 2 + spec.schema.extras().len();
    let step_column =
        |index: usize| segments.iter().map(|segment| &segment.step[index][..]).collect::<Vec<_>>().concat();

    let rows = segments.iter().map(|segment| segment.header.steps).sum();
    let mut discounts = Vec::with_capacity(4 * rows);
    let mut cuts = Vec::with_capacity(rows);
    for Segment { header, .. } in segments {
        for step in 1..=header.steps {
            let is_last = step == header.steps;
            let discount = if is_last && header.ending == Ending::Terminated { 0.0 } else { spec.gamma as f32 };
            discounts.extend(discount.to_le_bytes());
            cuts.push(is_last);
        }
    }

    let mut columns = Vec::new();
    for steps_ahead in [0, 1] {
        columns.extend((0..observation_fields).map(|field| stacked_frames(spec, segments, field, steps_ahead)));
    }
    columns.extend([step_column(ACTION), step_column(REWARD), discounts]);
    columns.extend((REWARD + 1..step_fields).map(step_column));
    // Rollouts have no priorities, so their keys and masses are zero.
    columns.extend([vec![0; 8 * rows], vec![0; 4 * rows]]);

    let mut batch = Batch::new(rows, observation_fields, columns.into_iter().map(Into::into).collect());
    batch.cuts = Some(cuts);
    batch
}

/// One field's stack of frames for each step: the observation's if `steps_ahead` is 0, and the next one's if it is 1.
fn stacked_frames(spec: &TableSpec, segments: &[Segment], field: usize, steps_ahead: usize) -> Vec<u8> {
    let fields = spec.schema.observation();
    let step_fields = 2 + spec.schema.extras().len();
    let frame_bytes = fields[field].row_bytes();
    let history_bytes = (spec.frame_stack - 1) * frame_bytes;
    let mut column = Vec::new();
    for Segment { header, observation, step } in segments {
        let histories = if history_bytes > 0 { &step[step_fields - fields.len() + field][..] } else { &[] };
        for row in 0..header.steps {
            let history = &histories[row * history_bytes..][..history_bytes];
            let frames = history.iter().chain(&observation[field][row * frame_bytes..]);
            column.extend(frames.skip(steps_ahead * frame_bytes).take(history_bytes + frame_bytes));
        }
    }
    column
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Dtype, Selector};

    #[test]
    fn rows_have_their_frames_and_only_a_terminal_state_has_no_discount() {
        let bare = Schema::new(vec![Field::new("x", Dtype::Uint8, &[])], Field::discrete("action", 2), vec![]).unwrap();
        let schema =
            Schema::new(bare.observation().into(), bare.action().clone(), history_fields(&bare, 3).collect()).unwrap();
        let name = "t".into();
        let selector = Selector::Rollouts;
        let spec = TableSpec {
            name,
            schema,
            capacity: 9,
            shards: 1,
            n_step: 1,
            gamma: 0.5,
            frame_stack: 3,
            selector,
            hindsight: None,
        };
        let one_step = |stack: [u8; 3], ending| {
            let mut segment = Segment::starting_at(0, 0, &[[stack[2]]]);
            let history = history_columns(&[stack.into()], 1, 3).next().unwrap();
            segment.push(&[&[0; 8], &[0; 4], &history], &[[stack[2] + 1]]);
            segment.header.ending = ending;
            segment
        };
        let mut first = one_step([4, 5, 6], Ending::Continues);
        first.extend(&one_step([5, 6, 7], Ending::Terminated));
        let rows = batch(&spec, &[first, one_step([1, 1, 1], Ending::Continues)]);
        assert_eq!(rows.observation()[0][..], [4, 5, 6, 5, 6, 7, 1, 1, 1]);
        assert_eq!(rows.next_observation()[0][..], [5, 6, 7, 6, 7, 8, 1, 1, 2]);
        assert_eq!((rows.discount(), rows.cuts), (vec![0.5, 0.0, 0.5], Some(vec![false, true, true])));
    }
}
