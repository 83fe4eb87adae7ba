//! What comes before and after a step in its episode, in eight bytes.

use super::Slot;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Previous {
    Step(Slot),
    EpisodeStart,
    /// The previous step was evicted, is on another shard, or was never sent.
    Lost,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Next {
    Step(Slot),
    /// This is the episode's newest step, and the observation that it led to is in this tail.
    Tail(u32),
}

/// Slots and tails are numbered below this, which leaves the top bit to mark the other cases.
const SPECIAL: u32 = 1 << 31;
const EPISODE_START: u32 = SPECIAL;
const LOST: u32 = SPECIAL + 1;

#[derive(Clone, Copy, Default)]
pub struct Link {
    previous: u32,
    next: u32,
}

impl Link {
    pub fn previous(self) -> Previous {
        match self.previous {
            EPISODE_START => Previous::EpisodeStart,
            LOST => Previous::Lost,
            slot => Previous::Step(slot),
        }
    }

    pub fn next(self) -> Next {
        self.next.checked_sub(SPECIAL).map_or(Next::Step(self.next), Next::Tail)
    }

    pub fn set_previous(&mut self, previous: Previous) {
        self.previous = match previous {
            Previous::Step(slot) => slot,
            Previous::EpisodeStart => EPISODE_START,
            Previous::Lost => LOST,
        };
    }

    pub fn set_next(&mut self, next: Next) {
        self.next = match next {
            Next::Step(slot) => slot,
            Next::Tail(tail) => SPECIAL + tail,
        };
    }
}
