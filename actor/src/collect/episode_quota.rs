//! Which environments may be stepped in a run on whole episodes.
//!
//! An episode counts towards a round from the moment that it begins, so short ones are not favoured.

use covey_proto::Ending;

pub struct EpisodeQuota {
    max_steps: u64,
    /// The episodes that may yet begin.
    pub remaining: u32,
    /// Each environment's steps so far, if it is playing.
    playing: Vec<Option<u64>>,
}

impl EpisodeQuota {
    pub fn new(envs: usize, max_steps: u64) -> Self {
        Self { max_steps, remaining: 0, playing: vec![None; envs] }
    }

    /// The environments that are playing an episode.
    pub fn open(&self) -> Vec<usize> {
        (0..self.playing.len()).filter(|&env| self.playing[env].is_some()).collect()
    }

    /// Begins all the episodes that it can, and gives the environments that are playing.
    pub fn begin(&mut self) -> Vec<usize> {
        for idle in self.playing.iter_mut().filter(|steps| steps.is_none()).take(self.remaining as usize) {
            *idle = Some(0);
            self.remaining -= 1;
        }
        self.open()
    }

    /// Counts a step, and truncates an episode that has gone on for too long.
    pub fn count_step(&mut self, env: usize, ending: &mut Ending) {
        let steps = self.playing[env].get_or_insert(0);
        *steps += 1;
        if *ending == Ending::Continues && *steps >= self.max_steps {
            *ending = Ending::Truncated;
        }
    }

    pub fn end(&mut self, env: usize) {
        self.playing[env] = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_environment_that_ends_early_waits_once_the_quota_is_used() {
        let mut quota = EpisodeQuota { remaining: 3, ..EpisodeQuota::new(2, 2) };
        let mut stepped = Vec::new();
        for _ in 0..3 {
            stepped.push(quota.begin());
            quota.end(0);
        }
        assert_eq!(stepped, [vec![0, 1], vec![0, 1], vec![1]]);
        let mut endings = [Ending::Continues; 2];
        for ending in &mut endings {
            quota.count_step(1, ending);
        }
        assert_eq!(endings, [Ending::Continues, Ending::Truncated]);
    }
}
