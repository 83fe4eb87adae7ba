//! Picking a message's corrections out, to be copied to a table where other steps do not evict them.
//!
//! A row needs the frames before its step. So a run of corrections that begins in mid-episode is copied with that many
//! earlier steps. Those lack frames of their own, and so are sampled only if they begin at the episode's start or
//! right after another correction.

use std::collections::HashMap;

use covey_proto::{Ending, Invalid, MAX_MESSAGE_BYTES, Segment, Segments, require};

use super::{Storage, read};

impl Storage {
    /// The segments that the table `copies` is to get, from a message that this table has yet to store.
    pub fn corrections_in(&self, writer: u64, segments: &Segments, copies: &Self) -> Result<Vec<Segment>, Invalid> {
        let earlier_frames = self.spec.frame_stack - 1;
        let step_fields = self.spec.schema.step_fields();
        let mut is_correction = vec![false; segments.headers().iter().map(|header| header.steps).sum()];
        segments.corrections().iter().for_each(|&row| is_correction[row as usize] = true);
        let mut is_correction = &is_correction[..];

        // For each episode, its newest steps, and the step with which its copy would go on.
        let mut newest = HashMap::<u64, Segment>::new();
        let mut copy_ends = HashMap::<u64, u64>::new();
        let mut picked = Vec::new();
        let mut bytes = 0;
        for mut segment in segments.unpack() {
            let header = segment.header;
            let episode = header.episode;
            // A memory state that the writer left out is zero.
            for (column, field) in segment.step.iter_mut().zip(&step_fields) {
                column.resize(header.steps * field.row_bytes(), 0);
            }
            let before =
                newest.remove(&episode).or_else(|| read::newest_steps(&self.ring, writer, episode, earlier_frames));
            let known = joined(before, segment);

            let mut start = known.header.steps - header.steps;
            for run in is_correction.split_off(..header.steps).unwrap_or_default().chunk_by(|a, b| a == b) {
                let end = start + run.len();
                if run[0] {
                    let copy_end = copy_ends.insert(episode, known.header.first_step + end as u64);
                    let copy_end = copy_end.or_else(|| Some(copies.ring.open_end(writer, episode)?.1));
                    let goes_on = copy_end == Some(known.header.first_step + start as u64);
                    let copy = known.part(if goes_on { start } else { start.saturating_sub(earlier_frames) }..end);
                    bytes += copy.bytes();
                    require!(
                        bytes <= MAX_MESSAGE_BYTES,
                        "the corrections and their earlier frames take over {MAX_MESSAGE_BYTES} bytes; send fewer at once"
                    );
                    picked.push(copy);
                }
                start = end;
            }
            if earlier_frames > 0 && header.ending == Ending::Continues {
                newest.insert(episode, known.part(start.saturating_sub(earlier_frames)..start));
            }
        }
        Ok(picked)
    }
}

/// The segment, after the steps `before` it if it starts at the step and from the observation where those left off.
fn joined(before: Option<Segment>, segment: Segment) -> Segment {
    let leads_to_segment = |before: &Segment| {
        let first_row = |rows: &Vec<u8>| rows.len() / (segment.header.steps + 1);
        let mut fields = before.observation.iter().zip(&segment.observation);
        before.header.first_step + before.header.steps as u64 == segment.header.first_step
            && fields.all(|(earlier, rows)| earlier.ends_with(&rows[..first_row(rows)]))
    };
    let Some(mut before) = before.filter(leads_to_segment) else { return segment };
    before.extend(&segment);
    before
}
