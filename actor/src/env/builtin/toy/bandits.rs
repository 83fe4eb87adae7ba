//! Tasks with a single state, whose values are known exactly.

use covey_agents::Random;
use covey_proto::Field;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::env::builtin::Dynamics;

pub trait Bandit: Default + Send + Serialize + DeserializeOwned + 'static {
    const TIME_LIMIT: u32;

    fn action_space() -> Field;
    /// Returns the reward, and whether the episode ends.
    fn pull(action: f64, random: &mut Random) -> (f64, bool);
}

impl<B: Bandit> Dynamics for B {
    const TIME_LIMIT: u32 = B::TIME_LIMIT;

    fn observation_space() -> Field {
        Field::discrete("observation", 1)
    }

    fn action_space() -> Field {
        B::action_space()
    }

    fn reset(_: &mut Random) -> Self {
        Self::default()
    }

    fn step(&mut self, [action]: [f64; 1], random: &mut Random) -> (f64, bool) {
        B::pull(action, random)
    }

    fn observe(&self) -> impl IntoIterator<Item = f64> {
        [0.0]
    }
}

/// Ten actions that each pay a standard normal, so that every true value is 0.
#[derive(Default, Serialize, Deserialize)]
pub struct NoisyArms {}

impl Bandit for NoisyArms {
    const TIME_LIMIT: u32 = 100;

    fn action_space() -> Field {
        Field::discrete("action", 10)
    }

    fn pull(_: f64, random: &mut Random) -> (f64, bool) {
        (random.normal(), false)
    }
}

/// 38 bets that lose 0.0526 on average, and a last action that walks away. The best value is 0.
#[derive(Default, Serialize, Deserialize)]
pub struct Roulette {}

impl Bandit for Roulette {
    const TIME_LIMIT: u32 = 1000;

    fn action_space() -> Field {
        Field::discrete("action", 39)
    }

    fn pull(action: f64, random: &mut Random) -> (f64, bool) {
        if action == 38.0 { (0.0, true) } else { (random.normal() - 0.0526, false) }
    }
}

/// One step, which pays 1 at an action of 0.5 and 0.3 at -0.5.
#[derive(Default, Serialize, Deserialize)]
pub struct TwoPeaks {}

impl Bandit for TwoPeaks {
    const TIME_LIMIT: u32 = 1;

    fn action_space() -> Field {
        Field::bounded("action", &[-1.0], &[1.0])
    }

    fn pull(action: f64, _: &mut Random) -> (f64, bool) {
        let peak = |center: f64| (-(action - center).powi(2) / 0.08).exp();
        (peak(0.5) + 0.3 * peak(-0.5), true)
    }
}

/// One step, which pays 1 at an action of 0.5 and at -0.5.
#[derive(Default, Serialize, Deserialize)]
pub struct TwinPeaks {}

impl Bandit for TwinPeaks {
    const TIME_LIMIT: u32 = 1;

    fn action_space() -> Field {
        <TwoPeaks as Bandit>::action_space()
    }

    fn pull(action: f64, _: &mut Random) -> (f64, bool) {
        ((-(action.abs() - 0.5).powi(2) / 0.045).exp(), true)
    }
}

/// One bet of 0 to 1, which wins its stake nine times in ten and otherwise loses it four times over.
#[derive(Default, Serialize, Deserialize)]
pub struct RiskyBet {}

impl Bandit for RiskyBet {
    const TIME_LIMIT: u32 = 1;

    fn action_space() -> Field {
        Field::bounded("action", &[0.0], &[1.0])
    }

    fn pull(stake: f64, random: &mut Random) -> (f64, bool) {
        (if random.below(10) == 0 { -4.0 * stake } else { stake }, true)
    }
}

/// One toss, which pays 1 a third of the time and otherwise -1.
#[derive(Default, Serialize, Deserialize)]
pub struct LoadedCoin {}

impl Bandit for LoadedCoin {
    const TIME_LIMIT: u32 = 1;

    fn action_space() -> Field {
        Field::discrete("action", 1)
    }

    fn pull(_: f64, random: &mut Random) -> (f64, bool) {
        (if random.below(3) == 0 { 1.0 } else { -1.0 }, true)
    }
}

/// One pull of ten arms. The first pays 1, the second 3 on average with a deviation of 5, and the rest nothing.
#[derive(Default, Serialize, Deserialize)]
pub struct SafeArm {}

impl Bandit for SafeArm {
    const TIME_LIMIT: u32 = 1;

    fn action_space() -> Field {
        Field::discrete("action", 10)
    }

    fn pull(arm: f64, random: &mut Random) -> (f64, bool) {
        (if arm == 1.0 { 3.0 + 5.0 * random.normal() } else { f64::from(arm == 0.0) }, true)
    }
}
