//! Telling a writer's new messages from its repeats.

use std::collections::HashMap;

/// Past this many writers, the half that has been silent longest is forgotten.
const MAX_WRITERS: usize = 1 << 18;

#[derive(Default)]
pub struct Writers {
    latest: HashMap<u64, Latest>,
    /// A count of calls, which orders the writers by when they were last heard.
    clock: u64,
}

#[derive(Default)]
struct Latest {
    sequence: u64,
    last_heard: u64,
}

impl Writers {
    pub fn is_repeat(&self, writer: u64, sequence: u64) -> bool {
        self.latest.get(&writer).is_some_and(|latest| sequence <= latest.sequence)
    }

    /// Each writer with its latest sequence number, the most recently heard last.
    pub fn all(&self) -> Vec<(u64, u64)> {
        let mut all: Vec<_> = self.latest.iter().collect();
        all.sort_by_key(|(_, latest)| latest.last_heard);
        all.into_iter().map(|(&writer, latest)| (writer, latest.sequence)).collect()
    }

    /// Records the message, and says whether it comes after all that the writer has sent.
    pub fn record(&mut self, writer: u64, sequence: u64) -> bool {
        if self.latest.len() >= MAX_WRITERS {
            let mut last_heard: Vec<u64> = self.latest.values().map(|latest| latest.last_heard).collect();
            let median = *last_heard.select_nth_unstable(MAX_WRITERS / 2).1;
            self.latest.retain(|_, latest| latest.last_heard >= median);
        }
        self.clock += 1;
        let latest = self.latest.entry(writer).or_default();
        let is_new = sequence > latest.sequence;
        *latest = Latest { sequence: sequence.max(latest.sequence), last_heard: self.clock };
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_active_writer_is_remembered_while_a_crowd_comes_and_goes() {
        let mut writers = Writers::default();
        assert!(writers.record(0, 1));
        for passer_by in 1..3 * MAX_WRITERS as u64 {
            assert!(writers.record(passer_by, 1));
            assert!(passer_by % 1000 != 0 || !writers.record(0, 1));
        }
        assert!(writers.latest.len() <= MAX_WRITERS);
    }
}
