//! Cross a grid against an upward wind, as in "Reinforcement Learning: An Introduction" (Sutton and Barto).

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use super::Dynamics;

const ROWS: i32 = 7;
const WIND: [i32; 10] = [0, 0, 0, 1, 1, 1, 2, 2, 1, 0];
const MOVES: [(i32, i32); 4] = [(-1, 0), (1, 0), (0, -1), (0, 1)];
const START: (i32, i32) = (3, 0);
const GOAL: (i32, i32) = (3, 7);

/// Row and column. With a `SPREAD` of 0 every step costs 1, and the best path has 15. Otherwise the wind
/// varies by 1 either way, and a step earns one of two amounts that far apart around -0.5.
#[derive(Serialize, Deserialize)]
pub struct WindyGrid<const SPREAD: u8>(i32, i32);

impl<const SPREAD: u8> Dynamics for WindyGrid<SPREAD> {
    const TIME_LIMIT: u32 = u32::MAX;

    fn observation() -> Field {
        Field::discrete("observation", ROWS as usize * WIND.len())
    }

    fn action() -> Field {
        Field::discrete("action", MOVES.len())
    }

    fn start(_: &mut Random) -> Self {
        Self(START.0, START.1)
    }

    fn advance(&mut self, action: f64, random: &mut Random) -> (f64, bool) {
        let ((down, right), wind) = (MOVES[action as usize], WIND.get(self.1 as usize).copied().unwrap_or(0));
        let gust = if SPREAD > 0 && wind > 0 { random.below(3) as i32 - 1 } else { 0 };
        *self =
            Self((self.0 + down - wind - gust).clamp(0, ROWS - 1), (self.1 + right).clamp(0, WIND.len() as i32 - 1));
        let reward = if SPREAD > 0 { f64::from(SPREAD) * (random.below(2) as f64 - 0.5) - 0.5 } else { -1.0 };
        (reward, (self.0, self.1) == GOAL)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        [f64::from(self.0 * WIND.len() as i32 + self.1)]
    }
}
