//! A stream's place in a round of whole episodes. The stream asks for one as each episode begins, and plays on
//! without if there is none.

use std::time::Duration;

use covey_proto::{Ending, Version, v1};
use tokio::time::Instant;

/// A client that is silent for this long gives up its place, or its round would never end.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Ticket {
    /// The version of the round's parameters.
    version: Version,
    steps_left: u64,
    last_step_at: Instant,
}

impl Ticket {
    pub fn granted(answer: &v1::PaceResponse, max_steps: u64) -> Option<Self> {
        let version = answer.version.filter(|_| answer.episodes > 0)?;
        Some(Self { version, steps_left: max_steps, last_step_at: Instant::now() })
    }

    pub fn is_valid(&self) -> bool {
        self.steps_left > 0 && self.last_step_at.elapsed() < IDLE_TIMEOUT
    }

    /// Whether a step that this version chose counts. It truncates an episode that has gone on for too long.
    pub fn covers(&mut self, version: Version, ending: &mut Ending) -> bool {
        let counts = self.is_valid() && version == self.version;
        if counts && self.steps_left == 1 && *ending == Ending::Continues {
            *ending = Ending::Truncated;
        }
        self.steps_left = if counts && *ending == Ending::Continues { self.steps_left - 1 } else { 0 };
        self.last_step_at = Instant::now();
        counts
    }
}
