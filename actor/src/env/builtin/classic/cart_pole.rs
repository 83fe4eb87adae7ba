//! Keep a pole upright by pushing its cart left or right.

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::{Dynamics, floats};

const GRAVITY: f64 = 9.8;
const POLE_MASS: f64 = 0.1;
const TOTAL_MASS: f64 = 1.0 + POLE_MASS;
const HALF_LENGTH: f64 = 0.5;
const PUSH: f64 = 10.0;
const STEP_SECONDS: f64 = 0.02;
const TRACK_LIMIT: f64 = 2.4;
const TILT_LIMIT_DEGREES: f64 = 12.0;

/// Position, speed, tilt and spin.
#[derive(Serialize, Deserialize)]
pub struct CartPole(pub [f64; 4]);

impl Dynamics for CartPole {
    const TIME_LIMIT: u32 = 500;

    fn observation() -> Field {
        floats(4)
    }

    fn action() -> Field {
        Field::discrete("action", 2)
    }

    fn start(random: &mut Random) -> Self {
        Self(std::array::from_fn(|_| random.uniform(-0.05, 0.05)))
    }

    fn advance(&mut self, [action]: [f64; 1], _: &mut Random) -> (f64, bool) {
        let [_, speed, tilt, spin] = self.0;
        let (sin, cos) = tilt.sin_cos();
        let lever = POLE_MASS * HALF_LENGTH / TOTAL_MASS;
        let drive = (2.0 * action - 1.0) * PUSH / TOTAL_MASS + lever * spin * spin * sin;
        let spin_change = (GRAVITY * sin - cos * drive) / (HALF_LENGTH * 4.0 / 3.0 - lever * cos * cos);
        let rates = [speed, drive - lever * spin_change * cos, spin, spin_change];
        self.0 = std::array::from_fn(|index| self.0[index] + STEP_SECONDS * rates[index]);
        (1.0, self.0[0].abs() > TRACK_LIMIT || self.0[2].abs() > TILT_LIMIT_DEGREES.to_radians())
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        self.0
    }
}
