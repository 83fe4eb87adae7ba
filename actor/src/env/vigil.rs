//! Staying awake for an answer that is about to come. `python/covey_worker/pipe.py` does the same at the other end.
//!
//! Waking a thread that has gone to sleep takes longer than a step of a light environment.

use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_micros(100);
const MAX_SKIPPED_WAITS: u32 = 1024;

/// Each time that an answer is late, it skips twice as many waits as before. So it costs next to nothing beside a slow
/// environment, or when other threads need the core.
#[derive(Default)]
pub struct Vigil {
    waits_to_skip: u32,
    penalty: u32,
}

impl Vigil {
    /// Whether to stay awake for the next answer.
    pub fn is_worthwhile(&mut self) -> bool {
        let skips = self.waits_to_skip > 0;
        self.waits_to_skip -= u32::from(skips);
        !skips
    }

    /// Returns true as soon as `is_ready`, or false after a moment.
    pub fn wait_briefly(&mut self, is_ready: impl Fn() -> bool) -> bool {
        let started = Instant::now();
        loop {
            let has_come = is_ready();
            let is_in_time = started.elapsed() < PATIENCE;
            if has_come || !is_in_time {
                self.note(is_in_time);
                return has_come;
            }
            std::thread::yield_now();
        }
    }

    fn note(&mut self, was_in_time: bool) {
        if was_in_time {
            self.penalty /= 2;
        } else {
            self.waits_to_skip = self.penalty;
            self.penalty = (2 * self.penalty).clamp(1, MAX_SKIPPED_WAITS);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_seldom_waits_for_answers_that_are_always_late_and_recovers_when_they_are_not() {
        let mut vigil = Vigil::default();
        let waits = (0..10_000).filter(|_| vigil.is_worthwhile() && !vigil.wait_briefly(|| false)).count();
        assert!((10..25).contains(&waits), "{waits}");

        (0..11).for_each(|_| vigil.note(true));
        vigil.note(false);
        assert_eq!(vigil.waits_to_skip, 0);
    }
}
