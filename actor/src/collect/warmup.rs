//! When an actor plays random actions: in the warm-up, and in its repeats.
//!
//! A policy that has seen no reward has no reason to go anywhere, so it seldom finds a goal that the warm-up missed.
//! Until then the warm-up can be repeated, turn about with the policy. The policy's turns let an actor earn a reward
//! that another actor has found.

use covey_proto::Ending;
use serde::{Deserialize, Serialize};

use crate::settings::ActingSettings;

pub struct Warmup {
    /// A run that starts from trained networks, or safely, has no random steps.
    steps: u64,
    repeats: bool,
    pub seen: RewardsSeen,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub enum RewardsSeen {
    #[default]
    Nothing,
    Constant(f64),
    /// The rewards tell some actions from others.
    Informative,
}

impl Warmup {
    pub fn new(settings: &ActingSettings) -> Self {
        let steps = if settings.init.is_empty() && !settings.safe_start { settings.warmup_steps } else { 0 };
        Self { steps, repeats: settings.warmup_repeats, seen: RewardsSeen::Nothing }
    }

    /// The random steps that come next, `env_steps` into the run. It is 0 when the policy acts.
    pub fn steps_left(&self, env_steps: u64) -> u64 {
        let Some(turn) = env_steps.checked_div(self.steps) else { return 0 };
        let is_searching = self.repeats && matches!(self.seen, RewardsSeen::Constant(_));
        let is_random = turn == 0 || (is_searching && turn.is_multiple_of(2));
        if is_random { self.steps - env_steps % self.steps } else { 0 }
    }

    /// A constant reward other than 0 is informative too once a terminal state has cut it off.
    pub fn observe(&mut self, reward: f64, ending: Ending) {
        self.seen = match self.seen {
            _ if reward != 0.0 && ending == Ending::Terminated => RewardsSeen::Informative,
            RewardsSeen::Nothing => RewardsSeen::Constant(reward),
            RewardsSeen::Constant(constant) if constant == reward => RewardsSeen::Constant(constant),
            _ => RewardsSeen::Informative,
        };
    }
}

#[cfg(test)]
mod tests {
    use Ending::{Continues, Terminated, Truncated};

    use super::*;

    /// The random steps that are left at five moments of a run, after these outcomes.
    fn steps_left(steps: u64, repeats: bool, outcomes: &[(f64, Ending)]) -> [u64; 5] {
        let mut warmup = Warmup { steps, repeats, seen: RewardsSeen::Nothing };
        outcomes.iter().for_each(|&(reward, ending)| warmup.observe(reward, ending));
        [30, 100, 230, 399, 400].map(|env_steps| warmup.steps_left(env_steps))
    }

    #[test]
    fn it_takes_turns_with_the_policy_only_while_rewards_say_nothing() {
        let step = (-1.0, Continues);
        for silent in [[step, (-1.0, Truncated), step], [(0.0, Continues), (0.0, Terminated), (0.0, Continues)]] {
            assert_eq!(steps_left(100, true, &silent), [70, 0, 70, 0, 100]);
            assert_eq!(steps_left(100, false, &silent), [70, 0, 0, 0, 0]);
            assert_eq!(steps_left(0, true, &silent), [0; 5]);
        }
        for informative in [[step, (-1.0, Terminated), step], [step, (5.0, Continues), step]] {
            assert_eq!(steps_left(100, true, &informative), [70, 0, 0, 0, 0]);
        }
    }
}
