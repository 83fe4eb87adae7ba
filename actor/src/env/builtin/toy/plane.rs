//! Tasks that steer a point in the plane.

use std::array::from_fn;

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::{Dynamics, GoalReward, float_vector};

type Point = [f64; 2];

fn steering() -> Field {
    Field::bounded("action", &[-1.0; 2], &[1.0; 2])
}

fn distance(from: &[f64], to: &[f64]) -> f64 {
    (from[0] - to[0]).hypot(from[1] - to[1])
}

/// Moves the point, but no further than `limit` from the origin along either axis.
fn moved(point: Point, action: Point, speed: f64, limit: f64) -> Point {
    [0, 1].map(|axis| (point[axis] + speed * action[axis]).clamp(-limit, limit))
}

/// Come within 0.1 of a goal and stay there. Every other step costs 1.
#[derive(Serialize, Deserialize)]
pub struct PointReach {
    #[serde(rename = "at")]
    position: Point,
    goal: Point,
}

fn reach_reward(achieved: &[f64], desired: &[f64]) -> f64 {
    if distance(achieved, desired) < 0.1 { 0.0 } else { -1.0 }
}

impl Dynamics<2> for PointReach {
    const TIME_LIMIT: u32 = 50;
    const GOAL_REWARD: Option<GoalReward> = Some(reach_reward);

    fn observation_space() -> Field {
        float_vector(2)
    }

    fn action_space() -> Field {
        steering()
    }

    fn reset(random: &mut Random) -> Self {
        let position = from_fn(|_| random.uniform(-1.0, 1.0));
        let goal = from_fn(|_| random.uniform(-1.0, 1.0));
        Self { position, goal }
    }

    fn step(&mut self, action: Point, _: &mut Random) -> (f64, bool) {
        self.position = moved(self.position, action, 0.1, 1.0);
        (reach_reward(&self.position, &self.goal), false)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        self.position.into_iter().chain(self.goal)
    }
}

/// From near the origin, reach any of four equally good goals, 5 away along the axes.
#[derive(Serialize, Deserialize)]
pub struct FourGoals(Point);

impl Dynamics<2> for FourGoals {
    const TIME_LIMIT: u32 = 100;

    fn observation_space() -> Field {
        float_vector(2)
    }

    fn action_space() -> Field {
        steering()
    }

    fn reset(random: &mut Random) -> Self {
        Self(from_fn(|_| 0.1 * random.normal()))
    }

    fn step(&mut self, action: Point, _: &mut Random) -> (f64, bool) {
        self.0 = moved(self.0, action, 1.0, 7.0);
        // By symmetry, two goals in one quadrant stand for all four.
        let folded = self.0.map(f64::abs);
        let nearest = distance(&folded, &[5.0, 0.0]).min(distance(&folded, &[0.0, 5.0]));
        let effort = 30.0 * distance(&action, &[0.0; 2]).powi(2);
        let has_arrived = nearest < 1.0;
        (10.0 * f64::from(has_arrived) - effort - nearest * nearest, has_arrived)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        self.0
    }
}
