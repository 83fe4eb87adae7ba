//! The fresh segments of the round that is being filled, joined into their episodes.

use std::collections::HashMap;

use covey_agents::Rounds;
use covey_proto::{Ending, Segment, Version};

pub struct RolloutBuffer {
    rounds: Rounds,
    /// The parameters that the round's update will start from.
    version: Version,
    segments: Vec<Segment>,
    /// For each writer and episode, the index of the episode's latest segment.
    latest: HashMap<(u64, u64), usize>,
    steps: u64,
    /// The steps of all earlier rounds of the run.
    pub earlier_steps: u64,
}

fn is_whole(segment: &Segment) -> bool {
    segment.header.first_step == 0 && segment.header.ending != Ending::Continues
}

impl RolloutBuffer {
    /// `version` is the learner's first. Each round is followed by one more.
    pub fn new(rounds: Rounds, version: Version, earlier_steps: u64) -> Self {
        Self { rounds, version, segments: Vec::new(), latest: HashMap::new(), steps: 0, earlier_steps }
    }

    /// The oldest parameters whose steps the round still takes.
    pub fn oldest_version(&self) -> Version {
        Version { number: self.version.number.saturating_sub(self.rounds.max_lag).max(1), ..self.version }
    }

    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// The steps, or whole episodes, that count towards the round's quota.
    pub fn count(&self) -> u64 {
        match self.rounds.max_episode_steps {
            Some(_) => self.segments.iter().filter(|segment| is_whole(segment)).count() as u64,
            None => self.steps,
        }
    }

    /// Drops what is stale, what claims a version past the `newest`, and what the round has no room for.
    pub fn add(&mut self, writer: u64, mut segment: Segment, newest: Version) {
        let header = segment.header;
        if !(self.oldest_version()..=newest).contains(&header.version) {
            return;
        }
        let follows = |earlier: &Segment| {
            earlier.header.ending == Ending::Continues
                && earlier.header.first_step + earlier.header.steps as u64 == header.first_step
        };
        let earlier =
            self.latest.get(&(writer, header.episode)).copied().filter(|&index| follows(&self.segments[index]));
        if let Some(max_episode_steps) = self.rounds.max_episode_steps {
            if earlier.is_none() && header.first_step > 0 {
                return;
            }
            // Actors that keep failing leave episodes that will never end.
            if self.steps > self.rounds.quota.saturating_mul(max_episode_steps).saturating_mul(2) {
                self.keep_only_whole_episodes();
                return;
            }
        } else {
            let room = (self.rounds.quota - self.steps) as usize;
            if room == 0 {
                return;
            }
            if room < header.steps {
                segment = segment.part(0..room);
            }
        }
        self.steps += segment.header.steps as u64;
        match earlier {
            Some(index) => self.segments[index].extend(&segment),
            None => {
                self.latest.insert((writer, header.episode), self.segments.len());
                self.segments.push(segment);
            }
        }
    }

    fn keep_only_whole_episodes(&mut self) {
        self.segments.retain(is_whole);
        self.latest.clear();
        self.steps = self.segments.iter().map(|segment| segment.header.steps as u64).sum();
    }

    /// Begins the next round. This one's segments come in an order that does not depend on when each arrived.
    pub fn finish(&mut self) -> Vec<Segment> {
        if self.rounds.max_episode_steps.is_some() {
            self.keep_only_whole_episodes();
        }
        let next_version = Version { number: self.version.number + 1, ..self.version };
        let mut segments = std::mem::take(&mut self.segments);
        *self = Self::new(self.rounds, next_version, self.earlier_steps + self.steps);
        segments.sort_by(|a, b| {
            (a.header.episode, &a.step, &a.observation).cmp(&(b.header.episode, &b.step, &b.observation))
        });
        segments
    }
}

#[cfg(test)]
mod tests {
    use covey_proto::Ending::{Continues, Terminated};

    use super::*;

    fn version(number: u64) -> Version {
        Version { start: 2, number }
    }

    fn gathered(
        quota: u64,
        max_episode_steps: Option<u64>,
        parts: &[(u64, Version, std::ops::Range<u8>, Ending)],
    ) -> Vec<Vec<u8>> {
        let mut buffer = RolloutBuffer::new(Rounds { quota, max_episode_steps, max_lag: 0 }, version(4), 0);
        buffer.finish();
        for (writer, made_by, steps, ending) in parts.iter().cloned() {
            let mut segment = Segment::starting_at(0, steps.start.into(), &[[steps.start]]);
            for step in steps {
                segment.push(&[&[step]], &[[step + 1]]);
            }
            segment.header.version = made_by;
            segment.header.ending = ending;
            buffer.add(writer, segment, version(5));
        }
        buffer.finish().into_iter().map(|mut segment| segment.observation.remove(0)).collect()
    }

    #[test]
    fn only_the_rounds_version_gets_in_and_only_up_to_the_quota() {
        let stale = [version(4), version(6), Version { start: 1, number: 5 }, Version::default()]
            .map(|old| (1, old, 50..52, Continues));
        let fresh =
            [(1, version(5), 7..9, Continues), (2, version(5), 9..10, Continues), (1, version(5), 9..20, Terminated)];
        assert_eq!(gathered(5, None, &[&stale[..], &fresh].concat()), [vec![7, 8, 9, 10, 11], vec![9, 10]]);
    }

    #[test]
    fn an_episode_with_a_gap_a_stale_start_or_no_end_is_not_whole() {
        let parts = [
            (1, version(5), 0..2, Continues),
            (2, version(4), 0..2, Continues),
            (3, version(5), 0..1, Continues),
            (4, version(5), 0..9, Continues),
            (1, version(5), 2..3, Terminated),
            (2, version(5), 2..3, Terminated),
            (3, version(5), 2..3, Terminated),
        ];
        assert_eq!(gathered(4, Some(100), &parts), [vec![0, 1, 2, 3]]);
    }
}
