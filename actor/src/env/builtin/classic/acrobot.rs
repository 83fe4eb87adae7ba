//! Swing the tip of a two-link chain above a line, with torque at the middle joint only.
//!
//! The equations are those of "Reinforcement Learning: An Introduction" (Sutton and Barto), for
//! links of unit mass, length and moment of inertia, with their weight at their middles.

use std::array::from_fn;
use std::f64::consts::PI;

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::{Dynamics, float_vector, wrap_angle};

const GRAVITY: f64 = 9.8;
const MAX_SHOULDER_VELOCITY: f64 = 4.0 * PI;
const MAX_ELBOW_VELOCITY: f64 = 9.0 * PI;
const STEP_SECONDS: f64 = 0.2;

/// The shoulder's angle from hanging, the elbow's from straight, and the angular velocity of each.
#[derive(Serialize, Deserialize)]
pub struct Acrobot(pub [f64; 4]);

fn derivatives([shoulder, elbow, shoulder_velocity, elbow_velocity]: [f64; 4], torque: f64) -> [f64; 4] {
    // The inertia matrix is [[total_inertia, coupling], [coupling, LOWER_INERTIA]].
    const LOWER_INERTIA: f64 = 1.25;
    let total_inertia = 3.5 + elbow.cos();
    let coupling = LOWER_INERTIA + 0.5 * elbow.cos();
    let coriolis = 0.5 * elbow.sin();
    let lower_gravity = 0.5 * GRAVITY * (shoulder + elbow).sin();
    let shoulder_torque = coriolis * elbow_velocity * (elbow_velocity + 2.0 * shoulder_velocity)
        - 1.5 * GRAVITY * shoulder.sin()
        - lower_gravity;
    let elbow_torque = torque - coriolis * shoulder_velocity * shoulder_velocity - lower_gravity;
    let determinant = total_inertia * LOWER_INERTIA - coupling * coupling;
    [
        shoulder_velocity,
        elbow_velocity,
        (LOWER_INERTIA * shoulder_torque - coupling * elbow_torque) / determinant,
        (total_inertia * elbow_torque - coupling * shoulder_torque) / determinant,
    ]
}

impl Dynamics for Acrobot {
    const TIME_LIMIT: u32 = 500;

    fn observation_space() -> Field {
        float_vector(6)
    }

    fn action_space() -> Field {
        Field::discrete("action", 3)
    }

    fn reset(random: &mut Random) -> Self {
        Self(from_fn(|_| random.uniform(-0.1, 0.1)))
    }

    fn step(&mut self, [action]: [f64; 1], _: &mut Random) -> (f64, bool) {
        // This is one step of the classical Runge-Kutta method.
        let moved = |derivatives: [f64; 4], fraction: f64| {
            from_fn(|index| self.0[index] + fraction * STEP_SECONDS * derivatives[index])
        };
        let torque = action - 1.0;
        let k1 = derivatives(self.0, torque);
        let k2 = derivatives(moved(k1, 0.5), torque);
        let k3 = derivatives(moved(k2, 0.5), torque);
        let k4 = derivatives(moved(k3, 1.0), torque);
        let [shoulder, elbow, shoulder_velocity, elbow_velocity]: [f64; 4] =
            moved(from_fn(|index| k1[index] + 2.0 * (k2[index] + k3[index]) + k4[index]), 1.0 / 6.0);

        self.0 = [
            wrap_angle(shoulder),
            wrap_angle(elbow),
            shoulder_velocity.clamp(-MAX_SHOULDER_VELOCITY, MAX_SHOULDER_VELOCITY),
            elbow_velocity.clamp(-MAX_ELBOW_VELOCITY, MAX_ELBOW_VELOCITY),
        ];
        let is_above = -shoulder.cos() - (shoulder + elbow).cos() > 1.0;
        (if is_above { 0.0 } else { -1.0 }, is_above)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        let [shoulder, elbow, shoulder_velocity, elbow_velocity] = self.0;
        [shoulder.cos(), shoulder.sin(), elbow.cos(), elbow.sin(), shoulder_velocity, elbow_velocity]
    }
}
