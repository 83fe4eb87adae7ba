//! Cross a grid against an upward wind, as in "Reinforcement Learning: An Introduction" (Sutton and Barto).

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::{Dynamics, float_vector};

const ROWS: i32 = 7;
/// The strength of the wind in each column.
const WIND: [i32; 10] = [0, 0, 0, 1, 1, 1, 2, 2, 1, 0];
/// How far each action goes down and to the right.
const MOVES: [(i32, i32); 4] = [(-1, 0), (1, 0), (0, -1), (0, 1)];
const START: (i32, i32) = (3, 0);
const GOAL: (i32, i32) = (3, 7);

/// The row and the column. With a `SPREAD` of 0 every step costs 1, and the best path has 15. Otherwise the wind
/// varies by 1 either way, and a step earns one of two amounts that far apart around -0.5.
#[derive(Serialize, Deserialize)]
pub struct WindyGrid<const SPREAD: u8>(i32, i32);

impl<const SPREAD: u8> WindyGrid<SPREAD> {
    /// Moves within the grid, and says whether that reaches the goal.
    fn shift(&mut self, (down, right): (i32, i32)) -> bool {
        let Self(row, column) = self;
        *row = (*row + down).clamp(0, ROWS - 1);
        *column = (*column + right).clamp(0, WIND.len() as i32 - 1);
        (*row, *column) == GOAL
    }
}

impl<const SPREAD: u8> Dynamics for WindyGrid<SPREAD> {
    const TIME_LIMIT: u32 = u32::MAX;

    fn observation_space() -> Field {
        Field::discrete("observation", ROWS as usize * WIND.len())
    }

    fn action_space() -> Field {
        Field::discrete("action", MOVES.len())
    }

    fn reset(_: &mut Random) -> Self {
        Self(START.0, START.1)
    }

    fn step(&mut self, [action]: [f64; 1], random: &mut Random) -> (f64, bool) {
        let (down, right) = MOVES[action as usize];
        let wind = WIND.get(self.1 as usize).copied().unwrap_or(0);
        let gust = if SPREAD > 0 && wind > 0 { random.below(3) as i32 - 1 } else { 0 };
        let reward = if SPREAD > 0 { f64::from(SPREAD) * (random.below(2) as f64 - 0.5) - 0.5 } else { -1.0 };
        let has_arrived = self.shift((down - wind - gust, right));
        (reward, has_arrived)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        let Self(row, column) = *self;
        [f64::from(row * WIND.len() as i32 + column)]
    }
}

/// This grid's observation is the row and the column. One step in ten goes in a random direction,
/// and escapes the wind.
#[derive(Serialize, Deserialize)]
pub struct SlipperyGrid(WindyGrid<0>);

impl Dynamics for SlipperyGrid {
    const TIME_LIMIT: u32 = 200;

    fn observation_space() -> Field {
        float_vector(2)
    }

    fn action_space() -> Field {
        WindyGrid::<0>::action_space()
    }

    fn reset(random: &mut Random) -> Self {
        Self(WindyGrid::reset(random))
    }

    fn step(&mut self, action: [f64; 1], random: &mut Random) -> (f64, bool) {
        if random.below(10) > 0 {
            return self.0.step(action, random);
        }
        let has_arrived = self.0.shift(MOVES[random.below(MOVES.len())]);
        (-1.0, has_arrived)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        let WindyGrid(row, column) = self.0;
        [row, column].map(f64::from)
    }
}
