//! Finding out how long a task's episodes are, before a run starts. Many environments end themselves and register no
//! time limit, so a few episodes are played at random.

use std::time::{Duration, Instant};

use covey_agents::{ActionSpace, Random, Stream};
use covey_proto::Ending;

use super::random_actions::HeldAction;
use crate::env::{EnvError, Environments};
use crate::settings::ActingSettings;

pub const MAX_EPISODES: usize = 5;
const MAX_STEPS: u64 = 3000;
/// A slow simulator is given up on after this long, except in a lockstep run, which must not depend on the clock.
const MAX_TIME: Duration = Duration::from_secs(10);
pub const MAX_HOLD: u32 = 100;

/// What is known of a task's episodes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct EpisodeLength {
    /// The steps of an episode that is played to its limit.
    pub steps: Option<u64>,
    /// Whether the environment calls that limit a terminal state.
    pub limit_terminates: bool,
}

impl EpisodeLength {
    /// Plays random episodes in the first copy of the environment.
    pub fn survey(envs: &mut dyn Environments, settings: &ActingSettings) -> Result<Self, EnvError> {
        let time_limit = envs.time_limit();
        let Ok(action_space) = ActionSpace::of(envs.schema()) else { return Ok(Self::default()) };
        let mut random = Random::new(settings.seed, Stream::Environment).fork();
        let started = Instant::now();
        let mut episodes = Vec::new();
        let mut steps = 0;
        let mut held = HeldAction::default();
        let mut observation = Vec::new();
        for _ in 0..MAX_STEPS {
            if steps == 0 {
                observation = envs.reset(&[(0, Some(random.env_seed()))])?.remove(0);
            }
            let action = held.next(&action_space, &observation, MAX_HOLD, &mut random);
            // A copy that had to be restarted tells nothing more, and nor does an agent that is not playing.
            let Some(outcome) = envs.advance(&[0], &action)?.remove(0).outcome else { break };
            let ending = outcome.ending;
            observation = outcome.observation;
            steps += 1;
            if ending != Ending::Continues {
                episodes.push((steps, ending));
                let is_settled = Some(steps) == time_limit || steps != episodes[0].0 || episodes.len() == MAX_EPISODES;
                if is_settled {
                    break;
                }
                steps = 0;
            }
            if !settings.lockstep && started.elapsed() > MAX_TIME {
                break;
            }
        }
        Ok(Self::of(&episodes, time_limit))
    }

    /// Goes by whole episodes, each given as its steps and its ending. Unless all have one length, it goes by the
    /// `time_limit`: a policy that fails early says nothing of how long a good one lasts.
    pub fn of(episodes: &[(u64, Ending)], time_limit: Option<u64>) -> Self {
        let by_limit = Self { steps: time_limit, limit_terminates: false };
        let Some(&(steps, ending)) = episodes.first() else { return by_limit };
        let limit_terminates = ending == Ending::Terminated;
        let may_be_chance = limit_terminates && episodes.len() == 1 && Some(steps) != time_limit;
        if may_be_chance || episodes.iter().any(|&(other_steps, _)| other_steps != steps) {
            return by_limit;
        }
        Self { steps: Some(steps), limit_terminates }
    }
}

#[cfg(test)]
mod tests {
    use Ending::{Terminated, Truncated};

    use super::*;

    #[test]
    fn a_common_length_counts_and_an_early_failure_does_not() {
        for (episodes, time_limit, steps, limit_terminates) in [
            (&[(96, Truncated)][..], None, Some(96), false),
            (&[(96, Terminated), (96, Terminated)], Some(1000), Some(96), true),
            (&[(12, Terminated), (31, Terminated)], Some(500), Some(500), false),
            (&[(12, Terminated), (31, Terminated)], None, None, false),
            (&[(2500, Terminated)], None, None, false),
            (&[], Some(10_000), Some(10_000), false),
        ] {
            assert_eq!(EpisodeLength::of(episodes, time_limit), EpisodeLength { steps, limit_terminates });
        }
    }
}
