//! A maze with a short way to the goal, past a cell whose reward is very noisy, and a long, safe one.

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::Dynamics;

const SIDE: usize = 8;
/// What going up, down, left and right adds to the cell's number.
const MOVES: [isize; 4] = [-(SIDE as isize), SIDE as isize, -1, 1];
/// `S` is the start, `G` the goal, `R` the risky cell and `#` a wall.
const CELLS: &[u8; SIDE * SIDE] = b"\
    ########\
    #......#\
    #.####.#\
    #....#.#\
    #....#.#\
    #....#G#\
    #S...R.#\
    ########";

/// The cell's number. The short way earns 5 on average, and the long one always -3.
#[derive(Serialize, Deserialize)]
pub struct RiskyMaze(usize);

impl Dynamics for RiskyMaze {
    const TIME_LIMIT: u32 = 100;

    fn observation_space() -> Field {
        Field::discrete("observation", CELLS.len())
    }

    fn action_space() -> Field {
        Field::discrete("action", MOVES.len())
    }

    fn reset(_: &mut Random) -> Self {
        Self(CELLS.iter().position(|&cell| cell == b'S').unwrap_or_default())
    }

    fn step(&mut self, [action]: [f64; 1], random: &mut Random) -> (f64, bool) {
        let next = self.0.wrapping_add_signed(MOVES[action as usize]);
        if CELLS.get(next).is_some_and(|&cell| cell != b'#') {
            self.0 = next;
        }
        match CELLS.get(self.0) {
            Some(b'G') => (10.0, true),
            Some(b'R') => (30.0 * random.normal() - 1.0, false),
            _ => (-1.0, false),
        }
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        [self.0 as f64]
    }
}
