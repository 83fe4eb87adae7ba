//! Rollouts as rows in order.
//!
//! A rollout is used once, so the frames before it are gone when it is. Each of its steps therefore carries
//! its own earlier frames, in extra fields that come after any others.

use crate::{Batch, Ending, Field, Schema, Segment, TableSpec};

/// None unless frames are stacked.
pub fn history_fields(schema: &Schema, frame_stack: usize) -> impl Iterator<Item = Field> {
    let earlier = move |field: &Field| {
        Field::new(&format!("history.{}", field.name), field.dtype, &[&[frame_stack - 1], &field.shape[..]].concat())
    };
    schema.observation().iter().filter(move |_| frame_stack > 1).map(earlier)
}

/// Their columns, from so many `rows` of stacked frames.
pub fn history_columns(stacks: &[Vec<u8>], rows: usize, frame_stack: usize) -> impl Iterator<Item = Vec<u8>> {
    stacks.iter().filter(move |_| frame_stack > 1).map(move |column| {
        let stack = column.len() / rows;
        column.chunks(stack).flat_map(|frames| &frames[..stack - stack / frame_stack]).copied().collect()
    })
}

/// Every step of the segments, in order. There is at least one, and all have passed the table's checks.
pub fn batch(spec: &TableSpec, segments: &[Segment]) -> Batch {
    let fields = spec.schema.observation();
    let step_fields = 2 + spec.schema.extras().len();
    let stacked = |index: usize, is_next: bool| {
        let frame = fields[index].row_bytes();
        let mut column = Vec::new();
        let earlier = (spec.frame_stack - 1) * frame;
        let skipped = usize::from(is_next) * frame;
        for Segment { header, observation, step } in segments {
            let history = if earlier > 0 { &step[step_fields - fields.len() + index][..] } else { &[] };
            for row in 0..header.steps {
                let frames = history[row * earlier..][..earlier].iter().chain(&observation[index][row * frame..]);
                column.extend(frames.skip(skipped).take(earlier + frame));
            }
        }
        column
    };
    let of_steps = |index: usize| segments.iter().map(|segment| &segment.step[index][..]).collect::<Vec<_>>().concat();
    let endings = segments.iter().flat_map(|Segment { header, .. }| {
        (1..=header.steps).map(|step| (step == header.steps).then_some(header.ending))
    });
    let discounts = endings
        .clone()
        .flat_map(|ending| if ending == Some(Ending::Terminated) { 0.0 } else { spec.gamma as f32 }.to_le_bytes());

    let rows = endings.clone().count();
    let observed =
        [false, true].into_iter().flat_map(|is_next| (0..fields.len()).map(move |index| stacked(index, is_next)));
    let columns = (observed.chain([of_steps(0), of_steps(1), discounts.collect()]))
        .chain((2..step_fields).map(of_steps))
        .chain([vec![0; 8 * rows], vec![0; 4 * rows]]);
    let mut batch = Batch::new(rows, fields.len(), columns.map(Into::into).collect());
    batch.cuts = Some(endings.map(|ending| ending.is_some()).collect());
    batch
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
