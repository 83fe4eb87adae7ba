//! Tasks that go through their states in order whatever the actions, so that their returns are known exactly.

use std::marker::PhantomData;

use covey_agents::Random;
use covey_proto::Field;
use serde::{Deserialize, Serialize};

use crate::env::builtin::Dynamics;

pub trait Rewards: Send + 'static {
    const STATES: u32;

    fn on_leaving(state: u32, random: &mut Random) -> f64;
}

/// The number of the current state.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Chain<R>(u32, PhantomData<R>);

impl<R: Rewards> Dynamics for Chain<R> {
    const TIME_LIMIT: u32 = R::STATES;

    fn observation_space() -> Field {
        Field::discrete("observation", R::STATES as usize)
    }

    fn action_space() -> Field {
        Field::bounded("action", &[-1.0], &[1.0])
    }

    fn reset(_: &mut Random) -> Self {
        Self(0, PhantomData)
    }

    fn step(&mut self, _: [f64; 1], random: &mut Random) -> (f64, bool) {
        let previous = self.0;
        self.0 = previous.saturating_add(1).min(R::STATES - 1);
        let was_last = previous == self.0;
        (R::on_leaving(previous, random), was_last)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        [f64::from(self.0)]
    }
}

fn toss(random: &mut Random) -> f64 {
    2.0 * random.below(2) as f64 - 1.0
}

/// This chain pays nothing, and then 1 or -1 by a fair coin.
pub struct Coin;

impl Rewards for Coin {
    const STATES: u32 = 2;

    fn on_leaving(state: u32, random: &mut Random) -> f64 {
        if state == 0 { 0.0 } else { toss(random) }
    }
}

/// This chain pays nothing three times, then the coin, and then a little noise.
pub struct FiveStates;

impl Rewards for FiveStates {
    const STATES: u32 = 5;

    fn on_leaving(state: u32, random: &mut Random) -> f64 {
        match state {
            3 => toss(random),
            4 => 0.1 * random.normal(),
            _ => 0.0,
        }
    }
}

/// This chain pays twenty standard normals.
pub struct Noise;

impl Rewards for Noise {
    const STATES: u32 = 20;

    fn on_leaving(_: u32, random: &mut Random) -> f64 {
        random.normal()
    }
}
