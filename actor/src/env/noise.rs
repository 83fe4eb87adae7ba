//! An environment for benchmarks: HalfCheetah's sizes, random contents, and no cost to speak of.

use covey_agents::{Random, Stream};
use covey_proto::{Dtype, Ending, Field, Schema};

use super::{EnvError, Environments, Observation, Outcome};

pub const NOISE_ENV: &str = "covey/Noise-v0";
const OBSERVATION_SIZE: usize = 17;
const ACTION_SIZE: usize = 6;

pub struct Noise {
    schema: Schema,
    random: Random,
}

impl Noise {
    pub fn new() -> Self {
        let observation = vec![Field::new("observation", Dtype::Float32, &[OBSERVATION_SIZE])];
        let action = Field::bounded("action", &[-1.0; ACTION_SIZE], &[1.0; ACTION_SIZE]);
        Self {
            schema: Schema::new(observation, action, Vec::new()).expect("these fields are sound"),
            random: Random::new(0, Stream::Environment),
        }
    }

    fn observe(&mut self) -> Observation {
        vec![(0..OBSERVATION_SIZE).flat_map(|_| (self.random.uniform(-1.0, 1.0) as f32).to_le_bytes()).collect()]
    }
}

impl Environments for Noise {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn reset(&mut self, envs: &[(usize, Option<u32>)]) -> Result<Vec<Observation>, EnvError> {
        Ok(envs.iter().map(|_| self.observe()).collect())
    }

    fn step(&mut self, envs: &[usize], _: &[u8]) -> Result<Vec<Outcome>, EnvError> {
        let outcome = |_| {
            let ending = if self.random.below(1000) == 0 { Ending::Truncated } else { Ending::Continues };
            Outcome {
                observation: self.observe(),
                reward: self.random.uniform(-1.0, 1.0),
                ending,
                lost_life: false,
                succeeded: None,
            }
        };
        Ok(envs.iter().map(outcome).collect())
    }
}
