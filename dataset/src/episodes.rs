//! From rows to episodes: where each ends, and what each step led to.

use std::collections::HashMap;

use covey_proto::{Ending, Field, Invalid, Schema, Segment, require};

use crate::names::Role;
use crate::sheet::{Column, Sheet};

type Observation = Vec<Vec<u8>>;

pub struct Episodes<'a> {
    schema: &'a Schema,
    segments: Vec<Segment>,
    /// Last steps of episodes that were cut short, whose outcome no row shows.
    left_out: u64,
    /// Episodes that ended on a `done` with nothing to tell a time limit from a terminal state.
    presumed_terminal: u64,
}

/// A sheet's columns, sorted by what they are for.
struct Layout<'a> {
    sheet: &'a Sheet,
    observation: Vec<(&'a Field, Vec<&'a Column>)>,
    /// Empty if what a step led to is the next row's observation.
    next_observation: Vec<(&'a Field, Vec<&'a Column>)>,
    /// The action, then the reward.
    step: [(Field, Vec<&'a Column>); 2],
    terminated: Option<&'a Column>,
    truncated: Option<&'a Column>,
    done: Option<&'a Column>,
    episode_start: Option<&'a Column>,
    step_number: Option<&'a Column>,
    labels: [Option<&'a Column>; 2],
    rows: usize,
    /// The observations have one more row, which the last step led to.
    has_final_row: bool,
}

impl<'a> Episodes<'a> {
    pub fn new(schema: &'a Schema) -> Self {
        Self { schema, segments: Vec::new(), left_out: 0, presumed_terminal: 0 }
    }

    pub fn add(&mut self, sheet: &Sheet) -> Result<(), Invalid> {
        let add = |episodes: &mut Self| {
            let layout = Layout::of(sheet, episodes.schema)?;
            layout.sequences().iter().try_for_each(|rows| episodes.add_sequence(&layout, rows))
        };
        add(self).map_err(|error| Invalid(format!("{}{error}", sheet.place)))
    }

    pub fn finish(self) -> Result<Vec<Segment>, Invalid> {
        let Self { segments, left_out, presumed_terminal, .. } = self;
        require!(!segments.is_empty(), "it holds no whole step");
        if left_out > 0 {
            tracing::info!("leaving out the last step of {left_out} episodes, since the dataset lacks what it led to");
        }
        if presumed_terminal > 0 {
            tracing::warn!(
                "taking {presumed_terminal} episodes that are `done` to end in a terminal state; if some hit a time \
                 limit, add a `truncated` column"
            );
        }
        Ok(segments)
    }

    fn add_sequence(&mut self, layout: &Layout<'_>, rows: &[usize]) -> Result<(), Invalid> {
        let mut open: Option<Segment> = None;
        let mut rows = rows.iter().copied().peekable();
        while let Some(row) = rows.next() {
            let observation = layout.observed(&layout.observation, row)?;
            let step = layout.step.iter().map(|(field, columns)| layout.sheet.row_of(field, columns, row));
            let (step, mut ending) = (step.collect::<Result<Vec<_>, _>>()?, layout.ending(row)?);

            let following = rows.peek().copied().filter(|&next| !layout.begins_again(row, next));
            let is_final = following.filter(|&next| layout.is_only_an_observation(next));
            if let Some(last) = is_final {
                rows.next();
                ending = [ending, layout.ending(last)?]
                    .into_iter()
                    .find(|&ending| ending != Ending::Continues)
                    .unwrap_or(Ending::Truncated);
            }
            let shown_at = match following {
                _ if layout.has_final_row && row + 1 == layout.rows => Some(layout.rows),
                _ if ending != Ending::Continues => is_final,
                next => next,
            };
            let led_to = match (&layout.next_observation[..], shown_at) {
                ([], Some(next)) => Some(layout.observed(&layout.observation, next)?),
                // Nothing is earned after a terminal state, so any observation will do for it.
                ([], None) => (ending == Ending::Terminated).then(|| observation.clone()),
                (fields, _) => Some(layout.observed(fields, row)?),
            };

            let joins =
                |segment: &Segment| segment.observation.iter().zip(&observation).all(|(rows, row)| rows.ends_with(row));
            self.close(open.take_if(|segment| !joins(segment)), Ending::Truncated);
            match &led_to {
                Some(next) => open
                    .get_or_insert_with(|| Segment::starting_at(0, 0, &observation))
                    .push(&[&step[0], &step[1]], next),
                None => self.left_out += 1,
            }
            if ending != Ending::Continues || following.is_none() {
                let is_terminal = ending == Ending::Terminated;
                self.presumed_terminal += u64::from(is_terminal && layout.terminated.or(layout.truncated).is_none());
                self.close(open.take(), if is_terminal { ending } else { Ending::Truncated });
            }
        }
        Ok(())
    }

    fn close(&mut self, segment: Option<Segment>, ending: Ending) {
        if let Some(mut segment) = segment {
            (segment.header.episode, segment.header.ending) = (self.segments.len() as u64, ending);
            self.segments.push(segment);
        }
    }
}

impl<'a> Layout<'a> {
    fn of(sheet: &'a Sheet, schema: &'a Schema) -> Result<Self, Invalid> {
        let fields = |role| -> Result<Vec<_>, Invalid> {
            let is_only = schema.observation().len() == 1;
            schema.observation().iter().map(|field| Ok((field, sheet.columns_of(role, field, is_only)?))).collect()
        };
        let [action, reward, ..] = &schema.step_fields()[..] else { unreachable!("every schema has both") };
        let step = |role, field: &Field| Ok::<_, Invalid>((field.clone(), sheet.columns_of(role, field, true)?));
        let (observation, step) =
            (fields(Role::Observation)?, [step(Role::Action, action)?, step(Role::Reward, reward)?]);
        let (actions, observed) = (step[0].1[0], observation[0].1[0].rows);
        let layout = Self {
            sheet,
            next_observation: if sheet.has(Role::NextObservation) {
                fields(Role::NextObservation)?
            } else {
                Vec::new()
            },
            terminated: sheet.scalar(Role::Terminated)?,
            truncated: sheet.scalar(Role::Truncated)?,
            done: sheet.scalar(Role::Done)?,
            episode_start: sheet.scalar(Role::EpisodeStart)?,
            step_number: sheet.scalar(Role::Step)?.filter(|column| column.rows == actions.rows),
            labels: [sheet.scalar(Role::Environment)?, sheet.scalar(Role::Episode)?]
                .map(|label| label.filter(|column| column.rows == actions.rows)),
            rows: actions.rows,
            has_final_row: observed.checked_sub(1) == Some(actions.rows),
            observation,
            step,
        };

        let ends = [layout.terminated, layout.truncated, layout.done, layout.episode_start];
        let per_step = layout
            .next_observation
            .iter()
            .map(|(_, columns)| columns)
            .chain(layout.step.iter().map(|(_, columns)| columns));
        let per_step = per_step.flatten().copied().chain(ends.into_iter().flatten()).map(|column| (column, 0));
        let seen = layout
            .observation
            .iter()
            .flat_map(|(_, columns)| columns)
            .map(|&column| (column, usize::from(layout.has_final_row)));
        for (column, more) in per_step.chain(seen) {
            require!(
                column.rows == actions.rows + more,
                "column {:?} has {} rows, but {:?} has {}",
                column.title,
                column.rows,
                actions.title,
                actions.rows
            );
        }
        let marks_episodes = ends.iter().chain([&layout.step_number, &layout.labels[1]]).any(Option::is_some);
        if !(marks_episodes || sheet.is_whole || layout.has_final_row) {
            tracing::warn!("no column says where episodes end, so none is taken to reach a terminal state");
        }
        Ok(layout)
    }

    /// The rows of each environment and episode, which a log of several environments interleaves.
    fn sequences(&self) -> Vec<Vec<usize>> {
        let (mut places, mut sequences) = (HashMap::new(), Vec::<Vec<usize>>::new());
        let mut last_seen = [0; 2];
        for row in 0..self.rows {
            // A spreadsheet may name an episode on its first row only.
            for (label, seen) in self.labels.iter().zip(&mut last_seen) {
                *seen = label
                    .filter(|label| !label.is_blank(row))
                    .map_or(*seen, |label| self.sheet.number(label, row).to_bits());
            }
            let place = *places.entry(last_seen).or_insert(sequences.len());
            sequences.resize_with(places.len(), Vec::new);
            sequences[place].push(row);
        }
        sequences
    }

    fn observed(&self, fields: &[(&Field, Vec<&Column>)], row: usize) -> Result<Observation, Invalid> {
        fields.iter().map(|(field, columns)| self.sheet.row_of(field, columns, row)).collect()
    }

    fn is_only_an_observation(&self, row: usize) -> bool {
        self.next_observation.is_empty()
            && self.step.iter().flat_map(|(_, columns)| columns).all(|column| column.is_blank(row))
    }

    fn begins_again(&self, row: usize, next: usize) -> bool {
        let number = |column, row| self.sheet.number(column, row);
        self.episode_start.is_some_and(|column| number(column, next) != 0.0)
            || self
                .step_number
                .is_some_and(|column| !column.is_blank(next) && number(column, next) < number(column, row))
    }

    fn ending(&self, row: usize) -> Result<Ending, Invalid> {
        let flag = |column: Option<&Column>| match column.map(|column| (column, self.sheet.number(column, row))) {
            None | Some((_, 0.0)) => Ok(false),
            Some((_, 1.0)) => Ok(true),
            Some((column, other)) => {
                Err(self.sheet.bad_cell(row, column, format!("{other} is neither true (1) nor false (0)")))
            }
        };
        Ok(match [flag(self.terminated)?, flag(self.truncated)?, flag(self.done)?] {
            [true, ..] => Ending::Terminated,
            [_, false, true] if self.terminated.is_none() => Ending::Terminated,
            [_, true, _] | [_, _, true] => Ending::Truncated,
            _ => Ending::Continues,
        })
    }
}
