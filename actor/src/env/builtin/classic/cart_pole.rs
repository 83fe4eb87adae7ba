//! Keep a pole upright by pushing its cart left or right.

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::{Dynamics, float_vector};

const GRAVITY: f64 = 9.8;
const POLE_MASS: f64 = 0.1;
const TOTAL_MASS: f64 = 1.0 + POLE_MASS;
const HALF_LENGTH: f64 = 0.5;
const FORCE: f64 = 10.0;
const STEP_SECONDS: f64 = 0.02;
const TRACK_LIMIT: f64 = 2.4;
const ANGLE_LIMIT_DEGREES: f64 = 12.0;

/// The cart's position and velocity, and the pole's angle and angular velocity.
#[derive(Serialize, Deserialize)]
pub struct CartPole(pub [f64; 4]);

impl Dynamics for CartPole {
    const TIME_LIMIT: u32 = 500;

    fn observation_space() -> Field {
        float_vector(4)
    }

    fn action_space() -> Field {
        Field::discrete("action", 2)
    }

    fn reset(random: &mut Random) -> Self {
        Self(std::array::from_fn(|_| random.uniform(-0.05, 0.05)))
    }

    fn step(&mut self, [action]: [f64; 1], _: &mut Random) -> (f64, bool) {
        let [_, velocity, angle, angular_velocity] = self.0;
        let (sin, cos) = angle.sin_cos();
        let lever = POLE_MASS * HALF_LENGTH / TOTAL_MASS;
        let drive = (2.0 * action - 1.0) * FORCE / TOTAL_MASS + lever * angular_velocity * angular_velocity * sin;
        let angular_acceleration = (GRAVITY * sin - cos * drive) / (HALF_LENGTH * 4.0 / 3.0 - lever * cos * cos);
        let acceleration = drive - lever * angular_acceleration * cos;
        let derivatives = [velocity, acceleration, angular_velocity, angular_acceleration];
        self.0 = std::array::from_fn(|index| self.0[index] + STEP_SECONDS * derivatives[index]);

        let [position, _, angle, _] = self.0;
        let has_failed = position.abs() > TRACK_LIMIT || angle.abs() > ANGLE_LIMIT_DEGREES.to_radians();
        (1.0, has_failed)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        self.0
    }
}
