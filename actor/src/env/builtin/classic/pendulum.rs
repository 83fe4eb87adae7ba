//! Swing a rod of unit mass and length upright with a weak motor, and hold it there.

use std::f64::consts::PI;

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::{Dynamics, float_vector, wrap_angle};

const GRAVITY: f64 = 10.0;
const MAX_TORQUE: f64 = 2.0;
const MAX_VELOCITY: f64 = 8.0;
const STEP_SECONDS: f64 = 0.05;

/// The angle from upright, and the angular velocity.
#[derive(Serialize, Deserialize)]
pub struct Pendulum(pub [f64; 2]);

impl Dynamics for Pendulum {
    const TIME_LIMIT: u32 = 200;

    fn observation_space() -> Field {
        float_vector(3)
    }

    fn action_space() -> Field {
        Field::bounded("action", &[-MAX_TORQUE], &[MAX_TORQUE])
    }

    fn reset(random: &mut Random) -> Self {
        Self([random.uniform(-PI, PI), random.uniform(-1.0, 1.0)])
    }

    fn step(&mut self, [torque]: [f64; 1], _: &mut Random) -> (f64, bool) {
        let [angle, velocity] = self.0;
        let cost = wrap_angle(angle).powi(2) + 0.1 * velocity * velocity + 0.001 * torque * torque;
        let acceleration = 1.5 * GRAVITY * angle.sin() + 3.0 * torque;
        let velocity = (velocity + STEP_SECONDS * acceleration).clamp(-MAX_VELOCITY, MAX_VELOCITY);
        self.0 = [angle + STEP_SECONDS * velocity, velocity];
        (-cost, false)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        let [angle, velocity] = self.0;
        [angle.cos(), angle.sin(), velocity]
    }
}

/// A pendulum whose actions are full torque either way, or none.
/// `IS_ONE_STEP` makes each episode one step from anywhere, for datasets.
#[derive(Serialize, Deserialize)]
pub struct DiscretePendulum<const IS_ONE_STEP: bool>(Pendulum);

impl<const IS_ONE_STEP: bool> Dynamics for DiscretePendulum<IS_ONE_STEP> {
    const TIME_LIMIT: u32 = if IS_ONE_STEP { 1 } else { Pendulum::TIME_LIMIT };

    fn observation_space() -> Field {
        Pendulum::observation_space()
    }

    fn action_space() -> Field {
        Field::discrete("action", 3)
    }

    fn reset(random: &mut Random) -> Self {
        let [angle, velocity] = Pendulum::reset(random).0;
        Self(Pendulum([angle, if IS_ONE_STEP { velocity * MAX_VELOCITY } else { velocity }]))
    }

    fn step(&mut self, [action]: [f64; 1], random: &mut Random) -> (f64, bool) {
        self.0.step([(action - 1.0) * MAX_TORQUE], random)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        self.0.observe()
    }
}
