//! Steps in order of arrival, linked into their episodes.
//!
//! A slot holds a step's observation, action and reward. The observation that the step led to is
//! the next step's, so it is not stored again. Only an episode's newest observation has no step
//! to belong to; it waits in a *tail* until the episode goes on or its last step is evicted.

use std::collections::HashMap;

use covey_proto::{Ending, Field, SegmentHeader, Segments, TableSpec};

use super::Slot;
use super::rows::Rows;
use super::selector::Selector;

#[derive(Clone, Copy)]
pub enum Previous {
    Step(Slot),
    EpisodeStart,
    /// Evicted, on another shard, or never sent.
    Lost,
}

#[derive(Clone, Copy)]
pub enum Next {
    Step(Slot),
    Tail(u32, Ending),
}

#[derive(Clone, Copy)]
pub struct Link {
    pub previous: Previous,
    pub next: Next,
}

/// A writer, and its number for the episode.
type EpisodeId = (u64, u64);

/// Where an unfinished episode left off.
struct OpenEpisode {
    last: Slot,
    tail: u32,
    next_step: u64,
}

/// Part of a message that lands in consecutive slots.
struct Piece {
    header: SegmentHeader,
    observation_row: usize,
    step_row: usize,
}

pub struct Ring {
    capacity: usize,
    n_step: usize,
    frame_stack: usize,
    accepted: u64,
    pub(super) links: Vec<Link>,
    /// By observation field, then slot.
    pub(super) observations: Vec<Rows>,
    /// By observation field, then tail.
    pub(super) tails: Vec<Rows>,
    /// Action, reward, then extras; by slot.
    pub(super) steps: Vec<Rows>,
    tail_owners: Vec<EpisodeId>,
    free_tails: Vec<u32>,
    open: HashMap<EpisodeId, OpenEpisode>,
}

impl Ring {
    pub fn new(spec: &TableSpec, capacity: usize) -> Self {
        let columns = |fields: &[Field]| fields.iter().map(|field| Rows::new(field.row_bytes())).collect();
        Self {
            capacity,
            n_step: spec.n_step,
            frame_stack: spec.frame_stack,
            accepted: 0,
            links: Vec::new(),
            observations: columns(spec.schema.observation()),
            tails: columns(spec.schema.observation()),
            steps: columns(&spec.schema.step_fields()),
            tail_owners: Vec::new(),
            free_tails: Vec::new(),
            open: HashMap::new(),
        }
    }

    pub fn accepted(&self) -> u64 {
        self.accepted
    }

    pub fn stored(&self) -> u64 {
        self.links.len() as u64
    }

    /// How many steps were accepted before the one now in `slot`.
    pub fn number_of(&self, slot: Slot) -> u64 {
        let head = self.accepted % self.capacity as u64;
        let in_this_lap = self.accepted - head + u64::from(slot);
        if u64::from(slot) < head { in_this_lap } else { in_this_lap - self.capacity as u64 }
    }

    /// The inverse of [`Self::number_of`], if that step is still stored.
    pub fn slot_of(&self, number: u64) -> Option<Slot> {
        let stored = self.accepted - self.stored()..self.accepted;
        stored.contains(&number).then(|| (number % self.capacity as u64) as Slot)
    }

    /// Stores segments, and tells `selector` which slots can now be sampled and which no longer.
    pub fn append(&mut self, writer: u64, segments: &Segments, selector: &mut Selector) {
        let (mut observation_row, mut step_row) = (0, 0);
        for segment in segments.headers() {
            let mut done = 0;
            while done < segment.steps {
                let head = (self.accepted % self.capacity as u64) as usize;
                let steps = (segment.steps - done).min(self.capacity - head);
                let ending = if done + steps == segment.steps { segment.ending } else { Ending::Continues };
                let header = SegmentHeader { first_step: segment.first_step + done as u64, steps, ending, ..*segment };
                let piece = Piece { header, observation_row: observation_row + done, step_row: step_row + done };
                self.append_piece((writer, segment.episode), head as Slot, &piece, segments, selector);
                done += steps;
            }
            observation_row += segment.steps + 1;
            step_row += segment.steps;
        }
    }

    fn append_piece(
        &mut self,
        episode: EpisodeId,
        first: Slot,
        piece: &Piece,
        data: &Segments,
        selector: &mut Selector,
    ) {
        let SegmentHeader { first_step, steps, ending, .. } = piece.header;
        let last = first + steps as Slot - 1;
        for slot in first..(last + 1).min(self.links.len() as Slot) {
            self.evict(slot, selector);
        }

        let earlier = self.open.remove(&episode);
        let previous = match &earlier {
            Some(open) if self.follows_on(open, piece, data) => {
                self.links[open.last as usize].next = Next::Step(first);
                self.free_tails.push(open.tail);
                Previous::Step(open.last)
            }
            _ => {
                if let Some(open) = &earlier {
                    self.links[open.last as usize].next = Next::Tail(open.tail, Ending::Truncated);
                }
                if first_step == 0 { Previous::EpisodeStart } else { Previous::Lost }
            }
        };

        let tail = self.claim_tail(episode);
        for (field, source) in data.observation().iter().enumerate() {
            self.observations[field].copy_in(first, source, piece.observation_row, steps);
            self.tails[field].copy_in(tail, source, piece.observation_row + steps, 1);
        }
        for (column, source) in self.steps.iter_mut().zip(data.step()) {
            column.copy_in(first, source, piece.step_row, steps);
        }
        for slot in first..=last {
            let link = Link {
                previous: if slot == first { previous } else { Previous::Step(slot - 1) },
                next: if slot == last { Next::Tail(tail, ending) } else { Next::Step(slot + 1) },
            };
            match self.links.get_mut(slot as usize) {
                Some(place) => *place = link,
                None => self.links.push(link),
            }
        }
        if ending == Ending::Continues {
            self.open.insert(episode, OpenEpisode { last, tail, next_step: first_step + steps as u64 });
        }
        self.accepted += steps as u64;

        let were_waiting = self.backwards_from(earlier.map(|open| open.last)).take(self.n_step - 1);
        for slot in (first..=last).chain(were_waiting).filter(|&slot| self.is_complete(slot)) {
            selector.insert(slot);
        }
    }

    /// Whether the piece starts at the step, and from the observation, where the episode left off.
    fn follows_on(&self, open: &OpenEpisode, piece: &Piece, data: &Segments) -> bool {
        let same_observation = self.tails.iter().zip(data.observation()).all(|(tails, source)| {
            source[piece.observation_row * tails.row_bytes()..].starts_with(tails.get(open.tail))
        });
        open.next_step == piece.header.first_step && same_observation
    }

    fn claim_tail(&mut self, owner: EpisodeId) -> u32 {
        if let Some(tail) = self.free_tails.pop() {
            self.tail_owners[tail as usize] = owner;
            return tail;
        }
        self.tail_owners.push(owner);
        self.tail_owners.len() as u32 - 1
    }

    fn evict(&mut self, slot: Slot, selector: &mut Selector) {
        // The steps whose frame stacks reach back to this one go out of use with it.
        for dependent in self.forwards_from(slot).take(self.frame_stack) {
            selector.remove(dependent);
        }
        match self.links[slot as usize].next {
            Next::Step(next) => self.links[next as usize].previous = Previous::Lost,
            Next::Tail(tail, ending) => {
                self.free_tails.push(tail);
                if ending == Ending::Continues {
                    self.open.remove(&self.tail_owners[tail as usize]);
                }
            }
        }
    }

    /// Whether the step has its whole frame stack behind it and its whole look-ahead before it.
    fn is_complete(&self, slot: Slot) -> bool {
        let link = |slot: Slot| self.links[slot as usize];
        let mut behind = self.backwards_from(Some(slot)).take(self.frame_stack - 1);
        let mut ahead = self.forwards_from(slot).take(self.n_step - 1);
        !behind.any(|slot| matches!(link(slot).previous, Previous::Lost))
            && !ahead.any(|slot| matches!(link(slot).next, Next::Tail(_, Ending::Continues)))
    }

    /// This step and those after it in its episode.
    pub fn forwards_from(&self, slot: Slot) -> impl Iterator<Item = Slot> {
        std::iter::successors(Some(slot), |&slot| match self.links[slot as usize].next {
            Next::Step(next) => Some(next),
            Next::Tail(..) => None,
        })
    }

    /// This step and those before it in its episode, newest first.
    pub fn backwards_from(&self, slot: Option<Slot>) -> impl Iterator<Item = Slot> {
        std::iter::successors(slot, |&slot| match self.links[slot as usize].previous {
            Previous::Step(previous) => Some(previous),
            Previous::EpisodeStart | Previous::Lost => None,
        })
    }
}
