//! Rock an underpowered car out of a valley. The state is its position and velocity.

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::{Dynamics, float_vector};

const MIN_POSITION: f64 = -1.2;
const MAX_POSITION: f64 = 0.6;
const MAX_SPEED: f64 = 0.07;
const GRAVITY: f64 = 0.0025;

fn parked(random: &mut Random) -> [f64; 2] {
    [random.uniform(-0.6, -0.4), 0.0]
}

/// Moves the car, and says whether it is at the goal and not rolling back.
fn drive(state: &mut [f64; 2], thrust: f64, goal: f64) -> bool {
    let [position, velocity] = *state;
    let velocity = (velocity + thrust - GRAVITY * (3.0 * position).cos()).clamp(-MAX_SPEED, MAX_SPEED);
    let position = (position + velocity).clamp(MIN_POSITION, MAX_POSITION);
    *state = [position, if position == MIN_POSITION { velocity.max(0.0) } else { velocity }];
    position >= goal && velocity >= 0.0
}

/// The actions are full reverse, coast and full ahead. Every step costs 1.
#[derive(Serialize, Deserialize)]
pub struct MountainCar(pub [f64; 2]);

impl Dynamics for MountainCar {
    const TIME_LIMIT: u32 = 200;

    fn observation_space() -> Field {
        float_vector(2)
    }

    fn action_space() -> Field {
        Field::discrete("action", 3)
    }

    fn reset(random: &mut Random) -> Self {
        Self(parked(random))
    }

    fn step(&mut self, [action]: [f64; 1], _: &mut Random) -> (f64, bool) {
        let has_arrived = drive(&mut self.0, 0.001 * (action - 1.0), 0.5);
        (-1.0, has_arrived)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        self.0
    }
}

/// The action is any throttle. Fuel costs, and the goal pays 100.
#[derive(Serialize, Deserialize)]
pub struct ContinuousMountainCar(pub [f64; 2]);

impl Dynamics for ContinuousMountainCar {
    const TIME_LIMIT: u32 = 999;

    fn observation_space() -> Field {
        float_vector(2)
    }

    fn action_space() -> Field {
        Field::bounded("action", &[-1.0], &[1.0])
    }

    fn reset(random: &mut Random) -> Self {
        Self(parked(random))
    }

    fn step(&mut self, [throttle]: [f64; 1], _: &mut Random) -> (f64, bool) {
        let has_arrived = drive(&mut self.0, 0.0015 * throttle, 0.45);
        let prize = if has_arrived { 100.0 } else { 0.0 };
        (prize - 0.1 * throttle * throttle, has_arrived)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        self.0
    }
}
