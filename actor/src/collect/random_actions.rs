//! The warm-up's random actions, each of which is held for a random number of steps.
//!
//! Fresh noise at every step cancels out, and never gets far from the start. An action is held for k steps or more with
//! probability 1 / k, so that every time scale gets about the same share of the steps. This follows
//! "Temporally-Extended ε-Greedy Exploration" (Dabney, Ostrovski and Barreto).

use covey_agents::{ActionSpace, Random};
use serde::{Deserialize, Serialize};

use crate::env::Observation;

/// The random action that one environment is playing.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct HeldAction {
    action: Vec<u8>,
    steps_left: u32,
}

impl HeldAction {
    /// The next row of the action column. No action is held for more than `max_hold` steps, or once the
    /// `observation` forbids it.
    pub fn next(
        &mut self,
        space: &ActionSpace,
        observation: &Observation,
        max_hold: u32,
        random: &mut Random,
    ) -> Vec<u8> {
        if self.steps_left == 0 || !space.allows(observation, &self.action) {
            self.action = space.random_allowed(observation, random);
            self.steps_left =
                if max_hold > 1 { (random.uniform(1.0, 0.0).recip() as u32).clamp(1, max_hold) } else { 1 };
        }
        self.steps_left -= 1;
        self.action.clone()
    }
}

#[cfg(test)]
mod tests {
    use covey_agents::Stream;
    use covey_proto::Field;

    use super::*;

    #[test]
    fn a_share_of_one_in_k_actions_lasts_k_steps_or_more_up_to_the_limit() {
        let space = ActionSpace::new(&Field::bounded("action", &[0.0], &[1.0])).unwrap();
        let holds = |max_hold| {
            let mut held = HeldAction::default();
            let mut random = Random::new(0, Stream::Actor(0));
            let actions: Vec<_> = (0..100_000).map(|_| held.next(&space, &Vec::new(), max_hold, &mut random)).collect();
            actions.chunk_by(PartialEq::eq).map(<[_]>::len).collect::<Vec<_>>()
        };
        assert_eq!(holds(1).iter().max(), Some(&1));
        let holds = holds(50);
        assert_eq!(holds.iter().max(), Some(&50));
        for steps in [2, 10] {
            let share = holds.iter().filter(|&&hold| hold >= steps).count() as f64 / holds.len() as f64;
            assert!((share * steps as f64 - 1.0).abs() < 0.08, "{share} for {steps}");
        }
    }
}
