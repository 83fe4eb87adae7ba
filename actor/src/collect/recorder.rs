//! Turning what happens in the environments into segments for replay.

use covey_proto::{Ending, Segment, v1};
use serde::{Deserialize, Serialize};

use crate::collect::actions::ChosenAction;
use crate::env::{Observation, Outcome};
use crate::settings::ActingSettings;

pub struct Recorder {
    settings: ActingSettings,
    /// Each environment's unsent steps.
    open: Vec<Segment>,
    /// Each environment's undiscounted, unclipped return so far.
    running_returns: Vec<f64>,
    /// Each environment's steps in its episode so far. A lost life does not end that count.
    running_lengths: Vec<u64>,
    /// The unsent segments that take no more steps.
    closed: Vec<Segment>,
    /// The ended episodes that have not been reported yet.
    ended: v1::PaceRequest,
    /// How many episodes have begun, which is the number of the next.
    episodes: u64,
    unsent_bytes: usize,
}

/// The state of a recorder with no unsent steps.
#[derive(Serialize, Deserialize)]
pub struct RecorderState {
    /// Each environment's episode, step and observation.
    positions: Vec<(u64, u64, Observation)>,
    #[serde(rename = "earned")]
    running_returns: Vec<f64>,
    #[serde(default)]
    running_lengths: Vec<u64>,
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
            running_returns: vec![0.0; first_observations.len()],
            closed: Vec::new(),
            running_lengths: vec![0; first_observations.len()],
            ended: v1::PaceRequest::default(),
            episodes: first_observations.len() as u64,
            unsent_bytes: 0,
        }
    }

    /// Records a step, and returns its ending as replay sees it. If that ends the episode, [`Self::begin_episode`]
    /// must follow.
    pub fn record(&mut self, env: usize, chosen: &ChosenAction, outcome: &Outcome) -> Ending {
        let ChosenAction { action, extras, version, .. } = chosen;
        let (reward, ending) = outcome.as_in_replay(&self.settings);
        let segment = &mut self.open[env];
        if segment.header.steps == 0 || *version < segment.header.version {
            segment.header.version = *version;
        }
        let bytes_before = segment.bytes();
        let reward = (reward as f32).to_le_bytes();
        let step: Vec<&[u8]> = [action, &reward[..]].into_iter().chain(extras.iter().map(Vec::as_slice)).collect();
        segment.push(&step, &outcome.observation);
        self.unsent_bytes += segment.bytes() - bytes_before;

        self.running_returns[env] += outcome.reward;
        self.running_lengths[env] += 1;
        if outcome.ending != Ending::Continues {
            self.ended.returns.push(std::mem::take(&mut self.running_returns[env]));
            self.ended.lengths.push(std::mem::take(&mut self.running_lengths[env]));
            self.ended.successes.extend(outcome.succeeded);
        }
        segment.header.ending = ending;
        ending
    }

    /// The episode and the number in it of the step that this environment is about to record.
    pub fn next_step(&self, env: usize) -> (u64, u64) {
        let header = self.open[env].header;
        (header.episode, header.first_step + header.steps as u64)
    }

    /// Begins this environment's next episode, truncating one that is still going.
    pub fn begin_episode(&mut self, env: usize, first: &Observation) {
        let next = Segment::starting_at(self.episodes, 0, first);
        let mut ended = std::mem::replace(&mut self.open[env], next);
        if ended.header.ending == Ending::Continues {
            ended.header.ending = Ending::Truncated;
            self.running_returns[env] = 0.0;
            self.running_lengths[env] = 0;
        }
        if ended.header.steps > 0 {
            self.closed.push(ended);
        }
        self.episodes += 1;
    }

    /// The state is complete only just after [`Self::take_segments`].
    pub fn state(&self) -> RecorderState {
        let position =
            |segment: &Segment| (segment.header.episode, segment.header.first_step, segment.observation.clone());
        RecorderState {
            positions: self.open.iter().map(position).collect(),
            running_returns: self.running_returns.clone(),
            running_lengths: self.running_lengths.clone(),
            episodes: self.episodes,
        }
    }

    pub fn restore(&mut self, state: RecorderState) {
        let RecorderState { positions, running_returns, mut running_lengths, episodes } = state;
        if running_lengths.len() != positions.len() {
            running_lengths = positions.iter().map(|&(_, step, _)| step).collect();
        }
        self.running_lengths = running_lengths;
        self.open = positions
            .iter()
            .map(|(episode, step, observation)| Segment::starting_at(*episode, *step, observation))
            .collect();
        self.running_returns = running_returns;
        self.episodes = episodes;
    }

    pub fn unsent_bytes(&self) -> usize {
        self.unsent_bytes
    }

    /// Takes all unsent steps. Episodes that are still going get `ending`.
    pub fn take_segments(&mut self, ending: Ending) -> Vec<Segment> {
        self.close_segments(ending);
        self.unsent_bytes = 0;
        std::mem::take(&mut self.closed)
    }

    /// Closes the open segments, so that later steps go into new ones. Episodes that are still going get `ending`.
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

    /// A report that holds the episodes that have ended since the last call, and nothing else.
    pub fn take_episodes(&mut self) -> v1::PaceRequest {
        std::mem::take(&mut self.ended)
    }
}

#[cfg(test)]
mod tests {
    use covey_proto::Ending::{Continues, Terminated, Truncated};
    use covey_proto::{Dtype, Version};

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

    fn step(recorder: &mut Recorder, observation: u8, ending: Ending, lost_life: bool) -> Ending {
        let outcome = Outcome { observation: vec![vec![observation]], reward: 7.0, ending, lost_life, succeeded: None };
        recorder.record(
            0,
            &ChosenAction {
                action: vec![observation],
                version: Version { start: 1, number: observation.into() },
                ..ChosenAction::default()
            },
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
        recorder.begin_episode(0, &vec![vec![50]]);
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
        recorder.begin_episode(0, &vec![vec![1]]);
        step(&mut recorder, 2, Terminated, true);
        recorder.begin_episode(0, &vec![vec![0]]);
        let rewards: Vec<_> =
            recorder.take_segments(Continues).iter().map(|segment| Dtype::Float32.to_f32(&segment.step[1])).collect();
        assert_eq!(rewards, [[1.0], [1.0]]);
        let ended = recorder.take_episodes();
        assert_eq!((ended.returns, ended.lengths), (vec![14.0], vec![2]));
    }
}
