//! Turning what happens in the environments into segments for replay.

use covey_proto::{Ending, Segment, Version};
use serde::{Deserialize, Serialize};

use crate::env::{Observation, Outcome};
use crate::settings::ActingSettings;

/// What was played, and how it was chosen.
#[derive(Debug, Clone, Default)]
pub struct Chosen {
    /// A row of the action column.
    pub action: Vec<u8>,
    /// A row of each extra column.
    pub extras: Vec<Vec<u8>>,
    /// All zero if no parameters chose it.
    pub version: Version,
}

impl Chosen {
    /// One for each row of an action column and its extra ones.
    pub fn rows(
        (actions, extras): &(Vec<u8>, Vec<Vec<u8>>),
        rows: usize,
        version: Version,
    ) -> impl Iterator<Item = Self> {
        (0..rows).map(move |row| {
            let own = |column: &Vec<u8>| column[row * (column.len() / rows)..][..column.len() / rows].to_vec();
            Self { action: own(actions), extras: extras.iter().map(own).collect(), version }
        })
    }
}

pub struct Recorder {
    settings: ActingSettings,
    /// Each environment's unsent steps.
    open: Vec<Segment>,
    /// Each environment's undiscounted, unclipped return so far.
    earned: Vec<f64>,
    closed: Vec<Segment>,
    returns: Vec<f64>,
    episodes: u64,
    unsent_bytes: usize,
}

/// A recorder with no unsent steps.
#[derive(Serialize, Deserialize)]
pub struct RecorderState {
    /// Each environment's episode, step and observation.
    positions: Vec<(u64, u64, Observation)>,
    earned: Vec<f64>,
    episodes: u64,
}

impl Recorder {
    pub fn new(settings: &ActingSettings, first_observations: &[Observation]) -> Self {
        Self {
            settings: settings.clone(),
            open: (0..)
                .zip(first_observations)
                .map(|(episode, first)| Segment::starting_at(episode, 0, first))
                .collect(),
            earned: vec![0.0; first_observations.len()],
            closed: Vec::new(),
            returns: Vec::new(),
            episodes: first_observations.len() as u64,
            unsent_bytes: 0,
        }
    }

    /// Notes a step. If it ends the episode as replay sees it, [`Self::restart`] must follow.
    pub fn record(&mut self, env: usize, Chosen { action, extras, version }: &Chosen, outcome: &Outcome) -> Ending {
        let (reward, ending) = outcome.as_in_replay(&self.settings);
        let segment = &mut self.open[env];
        if segment.header.steps == 0 || *version < segment.header.version {
            segment.header.version = *version;
        }
        let before = segment.bytes();
        let reward = (reward as f32).to_le_bytes();
        let step: Vec<&[u8]> = [action, &reward[..]].into_iter().chain(extras.iter().map(Vec::as_slice)).collect();
        segment.push(&step, &outcome.observation);
        self.unsent_bytes += segment.bytes() - before;

        self.earned[env] += outcome.reward;
        if outcome.ending != Ending::Continues {
            self.returns.push(std::mem::take(&mut self.earned[env]));
        }
        segment.header.ending = ending;
        ending
    }

    /// Begins this environment's next episode, truncating one that is still going.
    pub fn restart(&mut self, env: usize, first: &Observation) {
        let mut ended = std::mem::replace(&mut self.open[env], Segment::starting_at(self.episodes, 0, first));
        if ended.header.ending == Ending::Continues {
            (ended.header.ending, self.earned[env]) = (Ending::Truncated, 0.0);
        }
        self.closed.extend(Some(ended).filter(|segment| segment.header.steps > 0));
        self.episodes += 1;
    }

    /// Whole only just after [`Self::take_segments`].
    pub fn state(&self) -> RecorderState {
        let position =
            |segment: &Segment| (segment.header.episode, segment.header.first_step, segment.observation.clone());
        RecorderState {
            positions: self.open.iter().map(position).collect(),
            earned: self.earned.clone(),
            episodes: self.episodes,
        }
    }

    pub fn restore(&mut self, RecorderState { positions, earned, episodes }: RecorderState) {
        self.open = positions
            .iter()
            .map(|(episode, step, observation)| Segment::starting_at(*episode, *step, observation))
            .collect();
        (self.earned, self.episodes) = (earned, episodes);
    }

    pub fn unsent_bytes(&self) -> usize {
        self.unsent_bytes
    }

    /// All unsent steps. Episodes that are still going get `ending`.
    pub fn take_segments(&mut self, ending: Ending) -> Vec<Segment> {
        self.close_segments(ending);
        self.unsent_bytes = 0;
        std::mem::take(&mut self.closed)
    }

    /// Later steps go into new segments.
    pub fn close_segments(&mut self, ending: Ending) {
        for segment in self.open.iter_mut().filter(|segment| segment.header.steps > 0) {
            let header = segment.header;
            let last_rows: Vec<&[u8]> = segment
                .observation
                .iter()
                .map(|rows| &rows[rows.len() / (header.steps + 1) * header.steps..])
                .collect();
            let next = Segment::starting_at(header.episode, header.first_step + header.steps as u64, &last_rows);
            if header.ending == Ending::Continues {
                segment.header.ending = ending;
            }
            self.closed.push(std::mem::replace(segment, next));
        }
    }

    /// The returns of the episodes that have ended since the last call.
    pub fn take_returns(&mut self) -> Vec<f64> {
        std::mem::take(&mut self.returns)
    }
}

#[cfg(test)]
mod tests {
    use covey_proto::Dtype;
    use covey_proto::Ending::{Continues, Terminated, Truncated};

    use super::*;

    fn recorder(atari: bool) -> Recorder {
        let settings = toml::toml! {
            env = "x"
            env_kwargs = {}
            env_timeout_seconds = 1.0
            seed = 0
            envs = 1
            lockstep = false
            warmup_steps = 0
            frame_stack = 1
            clip_rewards = atari
            end_on_life_loss = atari
            eval = { every = 0, episodes = 1, envs = 1, max_steps = 1, probe_episodes = 0 }
        };
        Recorder::new(&ActingSettings::read(&settings).unwrap(), &[vec![vec![0]]])
    }

    fn step(recorder: &mut Recorder, seen: u8, ending: Ending, lost_life: bool) -> Ending {
        let outcome = Outcome { observation: vec![vec![seen]], reward: 7.0, ending, lost_life, succeeded: None };
        recorder.record(
            0,
            &Chosen { action: vec![seen], extras: Vec::new(), version: Version { start: 1, number: seen.into() } },
            &outcome,
        )
    }

    fn taken(recorder: &mut Recorder) -> Vec<(u64, u64, Vec<u8>, Ending, u64)> {
        let summary = |Segment { header, mut observation, .. }: Segment| {
            (header.episode, header.first_step, observation.remove(0), header.ending, header.version.number)
        };
        recorder.take_segments(Continues).into_iter().map(summary).collect()
    }

    #[test]
    fn a_reset_is_not_a_step_and_an_episode_goes_on_where_it_was_cut() {
        let mut recorder = recorder(false);
        step(&mut recorder, 1, Continues, true);
        step(&mut recorder, 2, Truncated, false);
        recorder.restart(0, &vec![vec![50]]);
        step(&mut recorder, 51, Continues, false);
        assert_eq!(taken(&mut recorder), [(0, 0, vec![0, 1, 2], Truncated, 1), (1, 0, vec![50, 51], Continues, 51)]);
        assert_eq!(taken(&mut recorder), []);
        step(&mut recorder, 52, Continues, false);
        assert_eq!(taken(&mut recorder), [(1, 1, vec![51, 52], Continues, 52)]);
    }

    #[test]
    fn clipping_and_lost_lives_shape_replay_but_not_the_reported_return() {
        let mut recorder = recorder(true);
        assert_eq!(step(&mut recorder, 1, Continues, true), Terminated);
        recorder.restart(0, &vec![vec![1]]);
        step(&mut recorder, 2, Terminated, true);
        recorder.restart(0, &vec![vec![0]]);
        let rewards: Vec<_> =
            recorder.take_segments(Continues).iter().map(|segment| Dtype::Float32.to_f32(&segment.step[1])).collect();
        assert_eq!((rewards, recorder.take_returns()), (vec![vec![1.0], vec![1.0]], vec![14.0]));
    }
}
