//! A stream's place in a round of whole episodes. It asks for one as each episode begins, and plays on without if there is none.

use std::time::Duration;

use covey_proto::{Ending, Version, v1};
use tokio::time::Instant;

/// A client that is silent for this long gives up its place, or its round would never end.
const IDLE_LIMIT: Duration = Duration::from_secs(10);

pub struct Ticket {
    /// The round's.
    version: Version,
    steps_left: u64,
    heard: Instant,
}

impl Ticket {
    pub fn granted(answer: &v1::PaceResponse, max_steps: u64) -> Option<Self> {
        let version = answer.version.filter(|_| answer.episodes > 0)?;
        Some(Self { version, steps_left: max_steps, heard: Instant::now() })
    }

    pub fn is_valid(&self) -> bool {
        self.steps_left > 0 && self.heard.elapsed() < IDLE_LIMIT
    }

    /// Whether a step that this version chose counts. It truncates an episode that has gone on for too long.
    pub fn covers(&mut self, version: Version, ending: &mut Ending) -> bool {
        let counts = self.is_valid() && version == self.version;
        if counts && self.steps_left == 1 && *ending == Ending::Continues {
            *ending = Ending::Truncated;
        }
        self.steps_left = if counts && *ending == Ending::Continues { self.steps_left - 1 } else { 0 };
        self.heard = Instant::now();
        counts
    }
}
