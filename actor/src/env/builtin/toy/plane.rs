//! Tasks that steer a point in the plane.

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::{Dynamics, GoalReward, floats};

type Point = [f64; 2];

fn steering() -> Field {
    Field::bounded("action", &[-1.0; 2], &[1.0; 2])
}

fn distance(from: &[f64], to: &[f64]) -> f64 {
    (from[0] - to[0]).hypot(from[1] - to[1])
}

fn moved(point: Point, action: Point, speed: f64, (low, high): (f64, f64)) -> Point {
    [0, 1].map(|axis| (point[axis] + speed * action[axis]).clamp(low, high))
}

/// Come within 0.1 of a goal and stay there. Every other step costs 1.
#[derive(Serialize, Deserialize)]
pub struct PointReach {
    at: Point,
    goal: Point,
}

fn reach_reward(achieved: &[f64], desired: &[f64]) -> f64 {
    if distance(achieved, desired) < 0.1 { 0.0 } else { -1.0 }
}

impl Dynamics<2> for PointReach {
    const TIME_LIMIT: u32 = 50;
    const GOAL_REWARD: Option<GoalReward> = Some(reach_reward);

    fn observation() -> Field {
        floats(2)
    }

    fn action() -> Field {
        steering()
    }

    fn start(random: &mut Random) -> Self {
        let [at, goal] = [(); 2].map(|()| [(); 2].map(|()| random.uniform(-1.0, 1.0)));
        Self { at, goal }
    }

    fn advance(&mut self, action: Point, _: &mut Random) -> (f64, bool) {
        self.at = moved(self.at, action, 0.1, (-1.0, 1.0));
        (reach_reward(&self.at, &self.goal), false)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        self.at.into_iter().chain(self.goal)
    }
}

/// From near the origin, reach any of four equally good goals, 5 away along the axes.
#[derive(Serialize, Deserialize)]
pub struct FourGoals(Point);

impl Dynamics<2> for FourGoals {
    const TIME_LIMIT: u32 = 100;

    fn observation() -> Field {
        floats(2)
    }

    fn action() -> Field {
        steering()
    }

    fn start(random: &mut Random) -> Self {
        Self([(); 2].map(|()| 0.1 * random.normal()))
    }

    fn advance(&mut self, action: Point, _: &mut Random) -> (f64, bool) {
        self.0 = moved(self.0, action, 1.0, (-7.0, 7.0));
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
