//! Datasets from simple rules.

use covey_actor::{Observation, open_environments};
use covey_agents::{Random, Stream};
use covey_learner::Settings;
use covey_proto::{Ending, Schema, Segment};

use super::lab::Lab;
use crate::failure::Failure;

/// This many episodes, each played by `rule`.
pub fn play(
    lab: &Lab,
    settings: &Settings,
    env: &str,
    episodes: u64,
    rule: impl Fn(&Observation, &mut Random) -> Vec<u8>,
) -> Result<(Schema, Vec<Segment>), Failure> {
    let (mut acting, mut segments) = (settings.acting().clone(), Vec::new());
    acting.env = env.into();
    let (mut envs, mut random) =
        (open_environments(&acting, &lab.stop)?, Random::new(acting.seed, Stream::Environment));
    for episode in 0..episodes {
        let mut seen = envs.reset(&[(0, Some(random.env_seed()))])?.remove(0);
        let mut segment = Segment::starting_at(episode, 0, &seen);
        while segment.header.ending == Ending::Continues {
            let action = rule(&seen, &mut random);
            let outcome = envs.step(&[0], &action)?.remove(0);
            segment.push(&[&action, &(outcome.reward as f32).to_le_bytes()], &outcome.observation);
            (segment.header.ending, seen) = (outcome.ending, outcome.observation);
        }
        segments.push(segment);
    }
    Ok((envs.schema().clone(), segments))
}
