//! Swing the tip of a two-link chain above a line, with torque at the middle joint only.
//!
//! The equations are those of "Reinforcement Learning: An Introduction" (Sutton and Barto), for
//! links of unit mass, length and moment of inertia, with their weight at their middles.

use std::array::from_fn;
use std::f64::consts::PI;

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::{Dynamics, floats, wrap_angle};

const GRAVITY: f64 = 9.8;
const MAX_SPINS: [f64; 2] = [4.0 * PI, 9.0 * PI];
const STEP_SECONDS: f64 = 0.2;

/// The shoulder's angle from hanging, the elbow's from straight, and the spin of each.
#[derive(Serialize, Deserialize)]
pub struct Acrobot(pub [f64; 4]);

fn rates([shoulder, elbow, shoulder_spin, elbow_spin]: [f64; 4], torque: f64) -> [f64; 4] {
    // The inertia matrix is [[whole, shared], [shared, LOWER]].
    const LOWER: f64 = 1.25;
    let whole = 3.5 + elbow.cos();
    let shared = LOWER + 0.5 * elbow.cos();
    let swing = 0.5 * elbow.sin();
    let lower_weight = 0.5 * GRAVITY * (shoulder + elbow).sin();
    let at_shoulder =
        swing * elbow_spin * (elbow_spin + 2.0 * shoulder_spin) - 1.5 * GRAVITY * shoulder.sin() - lower_weight;
    let at_elbow = torque - swing * shoulder_spin * shoulder_spin - lower_weight;
    let determinant = whole * LOWER - shared * shared;
    [
        shoulder_spin,
        elbow_spin,
        (LOWER * at_shoulder - shared * at_elbow) / determinant,
        (whole * at_elbow - shared * at_shoulder) / determinant,
    ]
}

impl Dynamics for Acrobot {
    const TIME_LIMIT: u32 = 500;

    fn observation() -> Field {
        floats(6)
    }

    fn action() -> Field {
        Field::discrete("action", 3)
    }

    fn start(random: &mut Random) -> Self {
        Self(from_fn(|_| random.uniform(-0.1, 0.1)))
    }

    fn advance(&mut self, [action]: [f64; 1], _: &mut Random) -> (f64, bool) {
        // One step of the classical Runge-Kutta method.
        let moved = |rates: [f64; 4], share: f64| from_fn(|index| self.0[index] + share * STEP_SECONDS * rates[index]);
        let torque = action - 1.0;
        let first = rates(self.0, torque);
        let second = rates(moved(first, 0.5), torque);
        let third = rates(moved(second, 0.5), torque);
        let fourth = rates(moved(third, 1.0), torque);
        let [shoulder, elbow, shoulder_spin, elbow_spin]: [f64; 4] =
            moved(from_fn(|index| first[index] + 2.0 * (second[index] + third[index]) + fourth[index]), 1.0 / 6.0);

        let [most, elbow_most] = MAX_SPINS;
        self.0 = [
            wrap_angle(shoulder),
            wrap_angle(elbow),
            shoulder_spin.clamp(-most, most),
            elbow_spin.clamp(-elbow_most, elbow_most),
        ];
        let is_above = -shoulder.cos() - (shoulder + elbow).cos() > 1.0;
        (if is_above { 0.0 } else { -1.0 }, is_above)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        let [shoulder, elbow, shoulder_spin, elbow_spin] = self.0;
        [shoulder.cos(), shoulder.sin(), elbow.cos(), elbow.sin(), shoulder_spin, elbow_spin]
    }
}
