//! Rock an underpowered car out of a valley. The state is its position and speed.

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::{Dynamics, floats};

const ROAD: (f64, f64) = (-1.2, 0.6);
const MAX_SPEED: f64 = 0.07;
const GRAVITY: f64 = 0.0025;

fn parked(random: &mut Random) -> [f64; 2] {
    [random.uniform(-0.6, -0.4), 0.0]
}

/// Moves the car, and says whether it is at the goal and not rolling back.
fn drive(state: &mut [f64; 2], thrust: f64, goal: f64) -> bool {
    let speed = (state[1] + thrust - GRAVITY * (3.0 * state[0]).cos()).clamp(-MAX_SPEED, MAX_SPEED);
    let position = (state[0] + speed).clamp(ROAD.0, ROAD.1);
    *state = [position, if position == ROAD.0 { speed.max(0.0) } else { speed }];
    position >= goal && speed >= 0.0
}

/// Full reverse, coast or full ahead; every step costs 1.
#[derive(Serialize, Deserialize)]
pub struct MountainCar(pub [f64; 2]);

impl Dynamics for MountainCar {
    const TIME_LIMIT: u32 = 200;

    fn observation() -> Field {
        floats(2)
    }

    fn action() -> Field {
        Field::discrete("action", 3)
    }

    fn start(random: &mut Random) -> Self {
        Self(parked(random))
    }

    fn advance(&mut self, [action]: [f64; 1], _: &mut Random) -> (f64, bool) {
        (-1.0, drive(&mut self.0, 0.001 * (action - 1.0), 0.5))
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        self.0
    }
}

/// Any throttle; fuel costs, and the goal pays 100.
#[derive(Serialize, Deserialize)]
pub struct ContinuousMountainCar(pub [f64; 2]);

impl Dynamics for ContinuousMountainCar {
    const TIME_LIMIT: u32 = 999;

    fn observation() -> Field {
        floats(2)
    }

    fn action() -> Field {
        Field::bounded("action", &[-1.0], &[1.0])
    }

    fn start(random: &mut Random) -> Self {
        Self(parked(random))
    }

    fn advance(&mut self, [throttle]: [f64; 1], _: &mut Random) -> (f64, bool) {
        let has_arrived = drive(&mut self.0, 0.0015 * throttle, 0.45);
        (if has_arrived { 100.0 } else { 0.0 } - 0.1 * throttle * throttle, has_arrived)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        self.0
    }
}
