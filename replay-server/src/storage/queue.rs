//! A rollout table's segments, which wait in order to be taken once.

use std::collections::VecDeque;

use covey_proto::{Segment, Segments, Version};

#[derive(Default)]
pub struct Queue {
    /// Each segment with its writer, the oldest first.
    segments: VecDeque<(u64, Segment)>,
    pub counts: StepCounts,
}

/// What has become of the steps that a table accepted.
#[derive(Clone, Copy, Default)]
pub struct StepCounts {
    pub stored: u64,
    /// Steps that were too old when they were asked for, or that newer ones pushed out.
    pub evicted: u64,
    pub consumed: u64,
}

impl Queue {
    pub fn append(&mut self, writer: u64, segments: &Segments, capacity: u64) {
        for segment in segments.unpack() {
            self.counts.stored += segment.header.steps as u64;
            self.segments.push_back((writer, segment));
        }
        while self.counts.stored > capacity
            && let Some((_, segment)) = self.pop()
        {
            self.counts.evicted += segment.header.steps as u64;
        }
    }

    /// Takes about `bytes` of segments that are no older than `oldest`. Gives their writers, and the segments.
    pub fn take(&mut self, oldest: Version, mut bytes: usize) -> (Vec<u64>, Vec<Segment>) {
        let mut writers = Vec::new();
        let mut segments = Vec::new();
        while bytes > 0
            && let Some((writer, segment)) = self.pop()
        {
            let steps = segment.header.steps as u64;
            if segment.header.version >= oldest {
                self.counts.consumed += steps;
                bytes = bytes.saturating_sub(segment.bytes());
                writers.push(writer);
                segments.push(segment);
            } else {
                self.counts.evicted += steps;
            }
        }
        (writers, segments)
    }

    fn pop(&mut self) -> Option<(u64, Segment)> {
        let (writer, segment) = self.segments.pop_front()?;
        self.counts.stored -= segment.header.steps as u64;
        Some((writer, segment))
    }
}
