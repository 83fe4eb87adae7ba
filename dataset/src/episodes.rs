//! From rows to episodes: where each ends, and what each step led to.

use covey_proto::{Ending, Invalid, Schema, Segment, require};

use crate::layout::Layout;
use crate::sheet::Sheet;

pub struct Episodes<'a> {
    schema: &'a Schema,
    segments: Vec<Segment>,
    /// Last steps of episodes that were cut short, whose outcome no row shows.
    left_out: u64,
    /// Episodes that ended on a `done` with nothing to tell a time limit from a terminal state.
    presumed_terminal: u64,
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
            let step = step.collect::<Result<Vec<_>, _>>()?;
            let mut ending = layout.ending(row)?;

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
