//! From rows to episodes: where each ends, and what each step led to.

use std::collections::HashSet;

use covey_proto::{ActionMask, Ending, Invalid, Schema, Segment, require};

use crate::layout::{Layout, Observation};
use crate::progress::Counter;
use crate::sheet::Sheet;

/// A log may have a title of its own for every row, and each would get a warning.
const MAX_WARNED_TITLES: usize = 20;

pub struct Episodes<'a> {
    schema: &'a Schema,
    mask: Option<ActionMask>,
    /// Whether some sheet lacks the masks that come beside the schema's observation.
    lacks_masks: bool,
    segments: Vec<Segment>,
    /// The number of last steps of episodes that were cut short, whose outcome no row shows.
    left_out: u64,
    /// The number of episodes that ended on a `done` with nothing to tell a time limit from a terminal state.
    presumed_terminal: u64,
    /// Whether some sheet has nothing that says where episodes end.
    lacks_ends: bool,
    /// The ignored columns that have had their warning.
    warned_titles: HashSet<String>,
    steps_checked: &'a Counter,
}

impl<'a> Episodes<'a> {
    pub fn new(schema: &'a Schema, steps_checked: &'a Counter) -> Self {
        Self {
            schema,
            mask: schema.mask(),
            lacks_masks: false,
            segments: Vec::new(),
            left_out: 0,
            presumed_terminal: 0,
            lacks_ends: false,
            warned_titles: HashSet::new(),
            steps_checked,
        }
    }

    pub fn add(&mut self, sheet: &Sheet) -> Result<(), Invalid> {
        self.add_sheet(sheet).map_err(|error| Invalid(format!("{}{error}", sheet.place)))
    }

    fn add_sheet(&mut self, sheet: &Sheet) -> Result<(), Invalid> {
        // A table that is saved in parts may have a part with no rows, and so with no shapes to check.
        if sheet.columns.iter().map(|column| column.rows).max() == Some(0) {
            return Ok(());
        }
        let layout = Layout::of(sheet, self.schema)?;
        self.lacks_masks |= self.has_mask_beside() && !layout.has_masks();
        self.lacks_ends |= !layout.marks_episodes();
        for title in layout.ignored_ends() {
            if self.warned_titles.len() < MAX_WARNED_TITLES && self.warned_titles.insert(title.to_owned()) {
                tracing::warn!(
                    "ignoring the column {title:?}, which may say where episodes end; if it does, name it \
                     `terminated`, `truncated`, `done`, `episode_start` or `episode`, in place of any column that \
                     means the same"
                );
            }
        }
        for rows in layout.sequences() {
            self.add_sequence(&layout, &rows)?;
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Vec<Segment>, Invalid> {
        let Self { segments, left_out, presumed_terminal, lacks_masks, lacks_ends, .. } = self;
        require!(!segments.is_empty(), "it holds no whole step");
        if lacks_ends {
            tracing::warn!("no column says where episodes end, so none is taken to reach a terminal state");
        }
        if lacks_masks {
            tracing::warn!(
                "the environment has action masks and the dataset has none, so all actions count as allowed in it, and \
                 values may come from forbidden ones; add an `action_mask` column"
            );
        }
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

    /// Adds the rows of one environment, which may hold several episodes one after another.
    fn add_sequence(&mut self, layout: &Layout<'_>, rows: &[usize]) -> Result<(), Invalid> {
        let mut open: Option<Segment> = None;
        let mut rows = rows.iter().copied().peekable();
        // A row that was read as the last step's outcome is kept, since an image is slow to decode.
        let mut read_ahead: Option<(usize, Observation)> = None;
        while let Some(row) = rows.next() {
            self.steps_checked.add(1);
            let mut observation = match read_ahead.take() {
                Some((outcome_row, observation)) if outcome_row == row => observation,
                _ => layout.observation_in(&layout.observation, row)?,
            };
            let action = layout.sheet.row_of(&layout.action.field, &layout.action.columns, row)?;
            let reward = layout.sheet.row_of(&layout.reward.field, &layout.reward.columns, row)?;
            let mut ending = layout.ending(row)?;

            let next_row = rows.peek().copied().filter(|&next| !layout.begins_again(row, next));
            // A row with nothing but an observation shows where the episode ended, and may say how.
            let closing_row = next_row.filter(|&next| layout.is_only_an_observation(next));
            if let Some(closing_row) = closing_row {
                rows.next();
                ending = match (ending, layout.ending(closing_row)?) {
                    (Ending::Continues, Ending::Continues) => Ending::Truncated,
                    (Ending::Continues, ending) | (ending, _) => ending,
                };
            }
            let outcome_row = if layout.has_final_row && row + 1 == layout.rows {
                Some(layout.rows)
            } else if ending == Ending::Continues {
                next_row
            } else {
                closing_row
            };
            let mut next_observation = if !layout.next_observation.is_empty() {
                Some(layout.observation_in(&layout.next_observation, row)?)
            } else if let Some(outcome_row) = outcome_row {
                Some(layout.observation_in(&layout.observation, outcome_row)?)
            } else {
                // Nothing is earned after a terminal state, so any observation will do for it.
                (ending == Ending::Terminated).then(|| observation.clone())
            };
            if let Some(mask) = self.mask.as_ref().filter(|_| self.has_mask_beside()) {
                let own = layout.mask_in(row)?.unwrap_or_else(|| vec![1; mask.row_bytes()]);
                let next = next_mask(layout, row, outcome_row, next_observation.as_deref())?;
                let is_needless = ending == Ending::Terminated || !layout.has_masks();
                let next = next.or_else(|| is_needless.then(|| own.clone()));
                next_observation = next_observation.zip(next).map(|(fields, mask)| [fields, vec![mask]].concat());
                observation.push(own);
            }
            let live_outcome = next_observation.as_deref().filter(|_| ending != Ending::Terminated);
            self.check_step(&observation, &action, live_outcome)
                .map_err(|error| layout.sheet.bad_cell(row, layout.action.columns[0], error))?;

            let ends_at_observation =
                |segment: &Segment| segment.observation.iter().zip(&observation).all(|(rows, row)| rows.ends_with(row));
            self.close(open.take_if(|segment| !ends_at_observation(segment)), Ending::Truncated);
            if let Some(next_observation) = &next_observation {
                let segment = open.get_or_insert_with(|| Segment::starting_at(0, 0, &observation));
                segment.push(&[&action, &reward], next_observation);
            } else {
                self.left_out += 1;
            }
            if layout.next_observation.is_empty() {
                read_ahead = outcome_row.zip(next_observation).map(|(row, mut fields)| {
                    fields.truncate(layout.observation.len());
                    (row, fields)
                });
            }
            if ending == Ending::Terminated {
                if layout.terminated.is_none() && layout.truncated.is_none() {
                    self.presumed_terminal += 1;
                }
                self.close(open.take(), Ending::Terminated);
            } else if ending == Ending::Truncated || next_row.is_none() {
                self.close(open.take(), Ending::Truncated);
            }
        }
        Ok(())
    }

    fn has_mask_beside(&self) -> bool {
        self.schema.observed().len() < self.schema.observation().len()
    }

    /// Refuses what a shard would. `live_outcome` is the next observation, unless that is terminal.
    fn check_step(
        &self,
        observation: &[Vec<u8>],
        action: &[u8],
        live_outcome: Option<&[Vec<u8>]>,
    ) -> Result<(), Invalid> {
        self.schema.check_choices(action)?;
        let Some(mask) = &self.mask else { return Ok(()) };
        mask.check_played(&observation[mask.field], action)?;
        let outcome = live_outcome.map_or(Ok(()), |next| mask.check_live(&next[mask.field]));
        outcome.map_err(|error| Invalid(format!("it leads to {error}")))
    }

    fn close(&mut self, segment: Option<Segment>, ending: Ending) {
        if let Some(mut segment) = segment {
            segment.header.episode = self.segments.len() as u64;
            segment.header.ending = ending;
            segment.observation.iter_mut().chain(&mut segment.step).for_each(Vec::shrink_to_fit);
            segment.step.shrink_to_fit();
            self.segments.push(segment);
        }
    }
}

/// The mask beside what the step in `row` led to: from a column of its own, or from the row that shows that observation.
fn next_mask(
    layout: &Layout<'_>,
    row: usize,
    outcome_row: Option<usize>,
    next_observation: Option<&[Vec<u8>]>,
) -> Result<Option<Vec<u8>>, Invalid> {
    if let Some(mask) = layout.next_mask_in(row)? {
        return Ok(Some(mask));
    }
    let Some(outcome_row) = outcome_row else { return Ok(None) };
    let shows_outcome = next_observation == Some(&layout.observation_in(&layout.observation, outcome_row)?);
    if shows_outcome { layout.mask_in(outcome_row) } else { Ok(None) }
}
