//! Two steps whatever the actions: the first pays nothing, and the second 1 or -1 by a fair coin.

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use super::Dynamics;

#[derive(Serialize, Deserialize)]
pub struct CoinChain {
    has_moved: bool,
}

impl Dynamics for CoinChain {
    const TIME_LIMIT: u32 = 2;

    fn observation() -> Field {
        Field::discrete("observation", 2)
    }

    fn action() -> Field {
        Field::bounded("action", &[-1.0], &[1.0])
    }

    fn start(_: &mut Random) -> Self {
        Self { has_moved: false }
    }

    fn advance(&mut self, _: [f64; 1], random: &mut Random) -> (f64, bool) {
        match std::mem::replace(&mut self.has_moved, true) {
            true => (2.0 * random.below(2) as f64 - 1.0, true),
            false => (0.0, false),
        }
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        [f64::from(self.has_moved)]
    }
}
