//! Runs of consecutive steps: building them, packing them and checking them on arrival.

use std::ops::Range;

use bytes::Bytes;

use crate::action_mask::ActionMask;
use crate::schema::Schema;
use crate::sequences::MEMORY_FIELD;
use crate::v1::{self, Version};
use crate::{Invalid, require};

/// What follows a step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Continues,
    /// A terminal state: nothing is earned after it.
    Terminated,
    /// Cut short, as by a time limit: the last observation still has a value.
    Truncated,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SegmentHeader {
    pub episode: u64,
    pub first_step: u64,
    pub steps: usize,
    pub ending: Ending,
    /// The oldest parameters that chose an action, or all zero if none did.
    pub version: Version,
}

/// One segment, as a writer builds it.
#[derive(Debug, Clone)]
pub struct Segment {
    pub header: SegmentHeader,
    /// `steps + 1` rows for each observation field.
    pub observation: Vec<Vec<u8>>,
    /// `steps` rows for each of [`Schema::step_fields`].
    pub step: Vec<Vec<u8>>,
}

impl Segment {
    /// A segment of no steps yet, which starts from `observation` (one row for each field).
    pub fn starting_at<Row: AsRef<[u8]>>(episode: u64, first_step: u64, observation: &[Row]) -> Self {
        Self {
            header: SegmentHeader {
                episode,
                first_step,
                steps: 0,
                ending: Ending::Continues,
                version: Version::default(),
            },
            observation: observation.iter().map(|row| row.as_ref().to_vec()).collect(),
            step: Vec::new(),
        }
    }

    /// Adds a step: one row for each of [`Schema::step_fields`], and the observation it led to.
    pub fn push<Row: AsRef<[u8]>>(&mut self, step: &[&[u8]], next_observation: &[Row]) {
        self.step.resize(step.len(), Vec::new());
        for (column, row) in self.step.iter_mut().zip(step) {
            column.extend_from_slice(row);
        }
        for (column, row) in self.observation.iter_mut().zip(next_observation) {
            column.extend_from_slice(row.as_ref());
        }
        self.header.steps += 1;
    }

    /// A copy of some of the steps. Unless they include the last, the episode continues after them.
    pub fn part(&self, steps: Range<usize>) -> Self {
        let whole = self.header;
        let cut = |columns: &[Vec<u8>], extra_rows: usize| {
            let rows = |column: &Vec<u8>| {
                let row_bytes = column.len() / (whole.steps + extra_rows);
                column[steps.start * row_bytes..(steps.end + extra_rows) * row_bytes].to_vec()
            };
            columns.iter().map(rows).collect()
        };
        let ending = if steps.end == whole.steps { whole.ending } else { Ending::Continues };
        let first_step = whole.first_step + steps.start as u64;
        Self {
            header: SegmentHeader { first_step, steps: steps.len(), ending, ..whole },
            observation: cut(&self.observation, 1),
            step: cut(&self.step, 0),
        }
    }

    /// Adds the steps that come next in the same episode.
    pub fn extend(&mut self, later: &Self) {
        for (column, rows) in self.observation.iter_mut().zip(&later.observation) {
            // The later segment's first observation is this one's last.
            let row_bytes = rows.len() / (later.header.steps + 1);
            column.extend_from_slice(&rows[row_bytes..]);
        }
        for (column, rows) in self.step.iter_mut().zip(&later.step) {
            column.extend_from_slice(rows);
        }
        self.header.steps += later.header.steps;
        self.header.ending = later.header.ending;
    }

    pub fn bytes(&self) -> usize {
        self.observation.iter().chain(&self.step).map(Vec::len).sum()
    }
}

impl v1::Segments {
    /// Lays segments end to end.
    pub fn pack(schema: &Schema, segments: &[Segment]) -> Self {
        let mut message = Self::default();
        for Segment { header, .. } in segments {
            message.episode.push(header.episode);
            message.first_step.push(header.first_step);
            message.steps.push(header.steps as u32);
            message.push_ending(match header.ending {
                Ending::Continues => v1::Ending::Continues,
                Ending::Terminated => v1::Ending::Terminated,
                Ending::Truncated => v1::Ending::Truncated,
            });
            message.version_start.push(header.version.start);
            message.version_number.push(header.version.number);
        }
        for (index, field) in schema.observation().iter().chain(&schema.step_fields()).enumerate() {
            let parts: Vec<&[u8]> = segments
                .iter()
                .filter_map(|segment| segment.observation.iter().chain(&segment.step).nth(index))
                .map(Vec::as_slice)
                .collect();
            if !(parts.is_empty() && field.name == MEMORY_FIELD) {
                message.columns.push(field.column(parts.concat().into()));
            }
        }
        message
    }
}

/// A message of segments that has passed every check against its schema.
#[derive(Debug)]
pub struct Segments {
    headers: Vec<SegmentHeader>,
    observation: Vec<Bytes>,
    step: Vec<Bytes>,
    corrections: Vec<u32>,
}

impl Segments {
    pub fn check(schema: &Schema, message: &v1::Segments) -> Result<Self, Invalid> {
        let headers = check_headers(message)?;
        let steps: usize = headers.iter().map(|header| header.steps).sum();
        let step_fields = schema.step_fields();

        let mut observation = Vec::new();
        for field in schema.observation() {
            let data = field.find_in(&message.columns, steps + headers.len())?;
            field.check_observed(&data)?;
            observation.push(data);
        }
        let lacks_memory = message.columns.iter().all(|column| column.name != MEMORY_FIELD);
        let is_left_out = |name: &str| lacks_memory && name == MEMORY_FIELD;
        let mut step = Vec::new();
        for field in &step_fields {
            let data = if is_left_out(&field.name) { Bytes::new() } else { field.find_in(&message.columns, steps)? };
            field.check_bounded(&data)?;
            step.push(data);
        }
        let all_fields = || schema.observation().iter().chain(&step_fields);
        let names = || all_fields().map(|field| &field.name).filter(|name| !is_left_out(name));
        require!(
            message.columns.len() == names().count(),
            "the message has {} columns; send each of {:?} once and no others",
            message.columns.len(),
            names().collect::<Vec<_>>()
        );
        schema.check_choices(&step[0])?;
        let corrections = message.corrections.clone();
        require!(
            corrections.is_sorted_by(|a, b| a < b) && corrections.last().is_none_or(|&row| (row as usize) < steps),
            "corrections must be rising rows of the column \"action\", each below its {steps} rows"
        );
        let segments = Self { headers, observation, step, corrections };
        if let Some(mask) = schema.mask() {
            segments.check_masks(&mask, schema.action().row_bytes())?;
        }
        Ok(segments)
    }

    fn check_masks(&self, mask: &ActionMask, action_bytes: usize) -> Result<(), Invalid> {
        let mut masks = self.observation[mask.field].chunks(mask.row_bytes());
        let mut actions = self.step[0].chunks(action_bytes);
        for (index, header) in self.headers.iter().enumerate() {
            for (step, (row, action)) in masks.by_ref().zip(actions.by_ref()).take(header.steps).enumerate() {
                let at_step = |error| Invalid(format!("segment {index}, step {step}: {error}"));
                mask.check_played(row, action).map_err(at_step)?;
            }
            if let Some(last) = masks.next().filter(|_| header.ending != Ending::Terminated) {
                mask.check_live(last).map_err(|error| Invalid(format!("segment {index} ends in {error}")))?;
            }
        }
        Ok(())
    }

    pub fn headers(&self) -> &[SegmentHeader] {
        &self.headers
    }

    /// One column for each observation field, with `steps + 1` rows for each segment.
    pub fn observation(&self) -> &[Bytes] {
        &self.observation
    }

    /// One column for each of [`Schema::step_fields`]. That of a memory state is empty if the writer left it out.
    pub fn step(&self) -> &[Bytes] {
        &self.step
    }

    /// The rows of the steps that a person corrected, in rising order.
    #[doc(hidden)]
    pub fn corrections(&self) -> &[u32] {
        &self.corrections
    }

    /// The inverse of [`v1::Segments::pack`].
    pub fn unpack(&self) -> Vec<Segment> {
        let steps: usize = self.headers.iter().map(|header| header.steps).sum();
        let copy_rows = |columns: &[Bytes], total_rows: usize, rows: Range<usize>| {
            let copy = |data: &Bytes| {
                let row_bytes = data.len() / total_rows;
                data[row_bytes * rows.start..row_bytes * rows.end].to_vec()
            };
            columns.iter().map(copy).collect()
        };
        let mut segments = Vec::with_capacity(self.headers.len());
        let mut start = 0;
        for (index, &header) in self.headers.iter().enumerate() {
            let end = start + header.steps;
            // Each segment has one more observation than it has steps.
            let observation = copy_rows(&self.observation, steps + self.headers.len(), start + index..end + index + 1);
            segments.push(Segment { header, observation, step: copy_rows(&self.step, steps, start..end) });
            start = end;
        }
        segments
    }
}

fn check_headers(message: &v1::Segments) -> Result<Vec<SegmentHeader>, Invalid> {
    let count = message.steps.len();
    require!(count > 0, "the message has no segments");
    let versions = if message.version_start.is_empty() && message.version_number.is_empty() { 0 } else { count };
    for (list, length, expected) in [
        ("episode", message.episode.len(), count),
        ("first_step", message.first_step.len(), count),
        ("ending", message.ending.len(), count),
        ("version_start", message.version_start.len(), versions),
        ("version_number", message.version_number.len(), versions),
    ] {
        require!(length == expected, "{list} has {length} entries but steps has {count}; give one for each segment");
    }
    (0..count).map(|index| check_header(message, index)).collect()
}

/// The header of one segment, from a message whose lists are known to be long enough.
fn check_header(message: &v1::Segments, index: usize) -> Result<SegmentHeader, Invalid> {
    let steps = message.steps[index];
    let first_step = message.first_step[index];
    require!(steps > 0, "steps[{index}] = 0; a segment needs at least one step");
    require!(first_step < 1 << 63, "first_step[{index}] = {first_step} is too large");
    let ending = match v1::Ending::try_from(message.ending[index]) {
        Ok(v1::Ending::Continues) => Ending::Continues,
        Ok(v1::Ending::Terminated) => Ending::Terminated,
        Ok(v1::Ending::Truncated) => Ending::Truncated,
        _ => {
            let value = message.ending[index];
            return Err(Invalid(format!("ending[{index}] = {value}; use CONTINUES, TERMINATED or TRUNCATED")));
        }
    };
    let version = Version {
        start: message.version_start.get(index).copied().unwrap_or(0),
        number: message.version_number.get(index).copied().unwrap_or(0),
    };
    Ok(SegmentHeader { episode: message.episode[index], first_step, steps: steps as usize, ending, version })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use prost::Message;

    use super::*;
    use crate::{Dtype, Field};

    fn schema() -> Schema {
        let observation = vec![Field::bounded("speed", &[0.0], &[1.0]), Field::discrete("gear", 3)];
        Schema::new(observation, Field::bounded("action", &[-0.4], &[0.4]), vec![]).unwrap()
    }

    fn message(speed: f32, gear: i64, action: f32, reward: f32) -> v1::Segments {
        let observe = |speed: f32, gear: i64| [speed.to_le_bytes().to_vec(), gear.to_le_bytes().to_vec()];
        let mut segment = Segment::starting_at(7, 0, &observe(0.0, 0));
        segment.push(&[&0f32.to_le_bytes(), &0f32.to_le_bytes()], &observe(0.5, 1));
        segment.push(&[&action.to_le_bytes(), &reward.to_le_bytes()], &observe(speed, gear));
        v1::Segments::pack(&schema(), &[segment])
    }

    fn edited(edit: impl FnOnce(&mut v1::Segments)) -> v1::Segments {
        let mut message = message(0.0, 0, 0.0, 0.0);
        edit(&mut message);
        message
    }

    #[test]
    fn columns_may_come_in_any_order_and_without_versions() {
        let mut message = message(0.25, 2, 0.1, 3.0);
        message.columns.reverse();
        message.version_start.clear();
        message.version_number.clear();
        let segments = Segments::check(&schema(), &message).unwrap();
        assert_eq!(Dtype::Float32.to_f32(&segments.observation()[0]), [0.0, 0.5, 0.25]);
        assert_eq!(Dtype::Float32.to_f32(&segments.step()[1]), [0.0, 3.0]);
    }

    #[test]
    fn parts_of_a_segment_share_the_observation_between_them_and_survive_packing() {
        let whole = Segments::check(&schema(), &message(0.25, 2, 0.1, 3.0)).unwrap().unpack().remove(0);
        let packed = v1::Segments::pack(&schema(), &[whole.part(0..1), whole.part(1..2)]);
        let [first, second] = &Segments::check(&schema(), &packed).unwrap().unpack()[..] else { panic!() };
        assert_eq!(Dtype::Float32.to_f32(&first.observation[0]), [0.0, 0.5]);
        assert_eq!(Dtype::Float32.to_f32(&second.observation[0]), [0.5, 0.25]);
        assert_eq!((second.header.first_step, Dtype::Float32.to_f32(&second.step[1])), (1, vec![3.0]));
    }

    #[test]
    fn an_action_at_a_bound_that_float32_rounds_up_is_inside() {
        assert!(f64::from(0.4f32) > 0.4);
        Segments::check(&schema(), &message(0.0, 0, 0.4, 0.0)).unwrap();
    }

    #[test]
    fn a_measured_observation_may_overstep_its_bounds() {
        Segments::check(&schema(), &message(1.5, 0, 0.0, 0.0)).unwrap();
    }

    #[test]
    fn a_bad_message_is_refused_with_the_column_and_the_value() {
        let cases = [
            (message(f32::NAN, 0, 0.0, 0.0), "speed[2] = NaN"),
            (message(0.0, 3, 0.0, 0.0), "gear[2] = 3 is outside [0, 2]"),
            (message(0.0, 0, 2.4, 0.0), "action[1] = 2.4 is outside [-0.4, 0.4]"),
            (message(0.0, 0, 0.0, f32::INFINITY), "reward[1] = inf"),
            (edited(|m| m.columns[0].set_dtype(Dtype::Float64)), "\"speed\" has dtype float64; expected float32"),
            (edited(|m| m.columns[0].shape = vec![2, 1]), "\"speed\" has shape [2, 1]; expected [3, 1]"),
            (edited(|m| m.columns[0].data.truncate(5)), "has 5 bytes; its dtype and shape need 12"),
            (edited(|m| m.columns.truncate(3)), "\"reward\" is missing"),
            (edited(|m| m.columns.push(m.columns[0].clone())), "5 columns"),
            (edited(|m| m.episode.clear()), "episode has 0 entries"),
            (edited(|m| m.steps[0] = 0), "steps[0] = 0"),
            (edited(|m| m.ending[0] = 0), "ending[0] = 0"),
            (edited(|m| m.first_step[0] = u64::MAX), "too large"),
            (v1::Segments::default(), "no segments"),
        ];
        for (message, expected) in cases {
            let error = Segments::check(&schema(), &message).unwrap_err().0;
            assert!(error.contains(expected), "{error:?} lacks {expected:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 5000, rng_seed: RngSeed::Fixed(0), ..Default::default() })]

        #[test]
        fn a_corrupted_message_is_refused_or_consistent(flips in prop::collection::vec(any::<(usize, u8)>(), 1..4)) {
            let mut bytes = message(0.0, 0, 0.0, 0.0).encode_to_vec();
            for (at, value) in flips {
                let at = at % bytes.len();
                bytes[at] = value;
            }
            let checked = v1::Segments::decode(&bytes[..]).ok().and_then(|m| Segments::check(&schema(), &m).ok());
            if let Some(segments) = checked {
                let steps: usize = segments.headers().iter().map(|header| header.steps).sum();
                prop_assert_eq!(segments.step()[0].len(), 4 * steps);
                prop_assert_eq!(segments.observation()[1].len(), 8 * (steps + segments.headers().len()));
            }
        }
    }
}
