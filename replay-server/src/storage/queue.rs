//! A rollout table's segments, which wait in order to be taken once.

use std::collections::VecDeque;

use covey_proto::{Segment, Segments, Version};

#[derive(Default)]
pub struct Queue {
    /// With their writers.
    segments: VecDeque<(u64, Segment)>,
    pub stored: u64,
    /// Too old when they were asked for, or pushed out by newer ones.
    pub evicted: u64,
    pub consumed: u64,
}

impl Queue {
    pub fn append(&mut self, writer: u64, segments: &Segments, capacity: u64) {
        for segment in segments.unpack() {
            self.stored += segment.header.steps as u64;
            self.segments.push_back((writer, segment));
        }
        while self.stored > capacity {
            self.evicted += self.pop().map_or(0, |(_, segment)| segment.header.steps as u64);
        }
    }

    /// About so many `bytes` of segments that are no older than `oldest`, and their writers.
    pub fn take(&mut self, oldest: Version, mut bytes: usize) -> (Vec<u64>, Vec<Segment>) {
        let mut taken = (Vec::new(), Vec::new());
        while bytes > 0
            && let Some((writer, segment)) = self.pop()
        {
            let is_fresh = segment.header.version >= oldest;
            *(if is_fresh { &mut self.consumed } else { &mut self.evicted }) += segment.header.steps as u64;
            if is_fresh {
                bytes = bytes.saturating_sub(segment.bytes());
                taken.extend([(writer, segment)]);
            }
        }
        taken
    }

    fn pop(&mut self) -> Option<(u64, Segment)> {
        self.segments.pop_front().inspect(|(_, segment)| self.stored -= segment.header.steps as u64)
    }
}
