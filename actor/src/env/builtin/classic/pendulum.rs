//! Swing a rod of unit mass and length upright with a weak motor, and hold it there.

use std::f64::consts::PI;

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::{Dynamics, floats, wrap_angle};

const GRAVITY: f64 = 10.0;
const MAX_TORQUE: f64 = 2.0;
const MAX_SPIN: f64 = 8.0;
const STEP_SECONDS: f64 = 0.05;

/// The angle from upright, and the spin.
#[derive(Serialize, Deserialize)]
pub struct Pendulum(pub [f64; 2]);

impl Dynamics for Pendulum {
    const TIME_LIMIT: u32 = 200;

    fn observation() -> Field {
        floats(3)
    }

    fn action() -> Field {
        Field::bounded("action", &[-MAX_TORQUE], &[MAX_TORQUE])
    }

    fn start(random: &mut Random) -> Self {
        Self([random.uniform(-PI, PI), random.uniform(-1.0, 1.0)])
    }

    fn advance(&mut self, [torque]: [f64; 1], _: &mut Random) -> (f64, bool) {
        let [angle, spin] = self.0;
        let cost = wrap_angle(angle).powi(2) + 0.1 * spin * spin + 0.001 * torque * torque;
        let spin = (spin + STEP_SECONDS * (1.5 * GRAVITY * angle.sin() + 3.0 * torque)).clamp(-MAX_SPIN, MAX_SPIN);
        self.0 = [angle + STEP_SECONDS * spin, spin];
        (-cost, false)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        [self.0[0].cos(), self.0[0].sin(), self.0[1]]
    }
}

/// With full torque either way, or none. `IS_ONE_STEP` makes each episode one step from anywhere, for datasets.
#[derive(Serialize, Deserialize)]
pub struct DiscretePendulum<const IS_ONE_STEP: bool>(Pendulum);

impl<const IS_ONE_STEP: bool> Dynamics for DiscretePendulum<IS_ONE_STEP> {
    const TIME_LIMIT: u32 = if IS_ONE_STEP { 1 } else { Pendulum::TIME_LIMIT };

    fn observation() -> Field {
        Pendulum::observation()
    }

    fn action() -> Field {
        Field::discrete("action", 3)
    }

    fn start(random: &mut Random) -> Self {
        let [angle, spin] = Pendulum::start(random).0;
        Self(Pendulum([angle, if IS_ONE_STEP { spin * MAX_SPIN } else { spin }]))
    }

    fn advance(&mut self, [action]: [f64; 1], random: &mut Random) -> (f64, bool) {
        self.0.advance([(action - 1.0) * MAX_TORQUE], random)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        self.0.observe()
    }
}
