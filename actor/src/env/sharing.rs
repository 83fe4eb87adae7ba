//! Finding out whether copies of an environment can share a process.
//!
//! Many simulators keep their state in the process, so that two copies in one silently disturb each other. A copy
//! plays the same seed and actions twice by itself, and then once more in turns with a second copy. They can share only
//! if it sees the same all three times.

use std::time::{Duration, Instant};

use covey_agents::{ActionSpace, Random, Stream};
use covey_proto::{Ending, Schema};

use super::host::Host;
use super::{EnvError, Observation};

const STEPS: usize = 30;
/// A slow simulator plays fewer steps. One that cannot play [`MIN_STEPS`] in this time is not tried further.
const TIME_FOR_A_PLAY: Duration = Duration::from_secs(1);
const MIN_STEPS: usize = 5;
const SEEDS: [u32; 2] = [1, 2];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// Copies in one process leave each other alone.
    Safe,
    /// A second copy changes what the first one sees, or fails.
    Interferes,
    /// The same seed and actions give other steps each time, so nothing can be told.
    Unrepeatable,
    /// It is too slow to try, or failed by itself.
    Unknown,
}

#[derive(Debug, Clone, Copy)]
pub struct SharingTrial {
    pub sharing: Sharing,
    /// The time that a step usually takes.
    pub step_time: Duration,
    /// Whether the environment draws from Python's or NumPy's global generator.
    pub uses_global_generators: bool,
    /// Whether the host can go on with its first copy.
    pub(super) is_host_sound: bool,
}

/// All that one copy was given in a play: observations, and after a step its reward and ending.
type Transcript = Vec<(Observation, Option<(f64, Ending)>)>;

struct Player<'a> {
    host: &'a mut Host,
    schema: &'a Schema,
    action_space: ActionSpace,
    /// The latest observation of each of the two copies.
    latest: [Observation; 2],
}

impl SharingTrial {
    /// Plays in the host's first two copies. An error is left for the run to meet, in a process of the copy's own.
    pub(super) fn run(host: &mut Host, schema: &Schema) -> Self {
        let mut trial = Self {
            sharing: Sharing::Unknown,
            step_time: TIME_FOR_A_PLAY,
            uses_global_generators: false,
            is_host_sound: true,
        };
        if let Ok(action_space) = ActionSpace::of(schema) {
            let outcome = trial
                .play(&mut Player { host, schema, action_space, latest: Default::default() })
                .and_then(|()| host.take_info());
            trial.is_host_sound = outcome.is_ok() && trial.sharing != Sharing::Interferes;
        }
        trial
    }

    fn play(&mut self, player: &mut Player<'_>) -> Result<(), EnvError> {
        let mut random = Random::new(0, Stream::Environment);
        let started = Instant::now();
        let mut alone = player.reset(0, Some(SEEDS[0]))?;
        let generators = player.host.global_generators()?;
        let mut actions = Vec::new();
        let mut step_times = Vec::new();
        while actions.len() < STEPS && started.elapsed() < TIME_FOR_A_PLAY {
            let action = player.action_space.random_allowed(&player.latest[0], &mut random);
            let asked = Instant::now();
            alone.extend(player.step(0, &action)?);
            step_times.push(asked.elapsed());
            actions.push(action);
        }
        if actions.len() < MIN_STEPS {
            return Ok(());
        }
        // A busy machine only ever adds time.
        step_times.sort();
        self.step_time = step_times[step_times.len() / 4];
        alone.extend(player.reset(0, None)?);
        self.uses_global_generators = player.host.global_generators()? != generators;

        if player.replay(&actions, None)? != alone {
            self.sharing = Sharing::Unrepeatable;
            return Ok(());
        }
        self.sharing = Sharing::Interferes;
        if player.replay(&actions, Some(&mut random))? == alone {
            self.sharing = Sharing::Safe;
        }
        Ok(())
    }
}

impl Player<'_> {
    /// The first copy plays these actions again. Given a source of actions, a second copy plays in between.
    fn replay(&mut self, actions: &[Vec<u8>], mut other: Option<&mut Random>) -> Result<Transcript, EnvError> {
        let mut transcript = self.reset(0, Some(SEEDS[0]))?;
        if other.is_some() {
            self.reset(1, Some(SEEDS[1]))?;
        }
        for action in actions {
            if let Some(random) = &mut other {
                self.step(1, &self.action_space.random_allowed(&self.latest[1], random))?;
            }
            // The plays have parted ways if the action is forbidden this time.
            if !self.action_space.allows(&self.latest[0], action) {
                return Ok(transcript);
            }
            transcript.extend(self.step(0, action)?);
        }
        // The start of an episode may be all that depends on what the copies share.
        transcript.extend(self.reset(0, None)?);
        Ok(transcript)
    }

    fn reset(&mut self, copy: usize, seed: Option<u32>) -> Result<Transcript, EnvError> {
        self.host.ask_to_reset(&[(copy, seed)]);
        self.latest[copy] = self.host.await_reset(self.schema, 1, true)?.remove(0);
        Ok(vec![(self.latest[copy].clone(), None)])
    }

    /// Takes a step, and begins the next episode if that one ends.
    fn step(&mut self, copy: usize, action: &[u8]) -> Result<Transcript, EnvError> {
        self.host.ask_to_step(&[copy], action);
        let mut transcript = Vec::new();
        for outcome in self.host.await_step(self.schema, 1)?.into_iter().filter_map(|step| step.outcome) {
            self.latest[copy].clone_from(&outcome.observation);
            transcript.push((outcome.observation, Some((outcome.reward, outcome.ending))));
            if outcome.ending != Ending::Continues {
                transcript.extend(self.reset(copy, None)?);
            }
        }
        Ok(transcript)
    }
}
