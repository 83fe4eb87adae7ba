//! Environments in Rust, which need no Python: Gymnasium's classic control tasks, and the papers' toys.

mod classic;
#[cfg(test)]
mod tests;
mod toy;

use covey_agents::{Random, Stream};
use covey_proto::{Dtype, Ending, Field, Schema};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{EnvError, Environments, GOAL_FIELDS, Observation, Outcome};
use classic::{acrobot, cart_pole, mountain_car, pendulum};
use toy::{bandits, chains, maze, plane, windy_grid};

type Constructor = fn() -> Box<dyn Environments>;

const ALL: &[(&str, Constructor)] = &[
    ("CartPole-v1", Copies::<cart_pole::CartPole>::boxed),
    ("Pendulum-v1", Copies::<pendulum::Pendulum>::boxed),
    ("Acrobot-v1", Copies::<acrobot::Acrobot>::boxed),
    ("MountainCar-v0", Copies::<mountain_car::MountainCar>::boxed),
    ("MountainCarContinuous-v0", Copies::<mountain_car::ContinuousMountainCar>::boxed),
    ("covey/DiscretePendulum-v0", Copies::<pendulum::DiscretePendulum<false>>::boxed),
    ("covey/DiscretePendulumStep-v0", Copies::<pendulum::DiscretePendulum<true>>::boxed),
    ("covey/WindyGrid-v0", Copies::<windy_grid::WindyGrid<0>>::boxed),
    ("covey/GustyGrid-v0", Copies::<windy_grid::WindyGrid<1>>::boxed),
    ("covey/StormyGrid-v0", Copies::<windy_grid::WindyGrid<5>>::boxed),
    ("covey/NoisyArms-v0", Copies::<bandits::NoisyArms>::boxed),
    ("covey/Roulette-v0", Copies::<bandits::Roulette>::boxed),
    ("covey/TwoPeaks-v0", Copies::<bandits::TwoPeaks>::boxed),
    ("covey/TwinPeaks-v0", Copies::<bandits::TwinPeaks>::boxed),
    ("covey/RiskyBet-v0", Copies::<bandits::RiskyBet>::boxed),
    ("covey/SafeArm-v0", Copies::<bandits::SafeArm>::boxed),
    ("covey/LoadedCoin-v0", Copies::<bandits::LoadedCoin>::boxed),
    ("covey/CoinChain-v0", Copies::<chains::Chain<chains::Coin>>::boxed),
    ("covey/FiveStateChain-v0", Copies::<chains::Chain<chains::FiveStates>>::boxed),
    ("covey/NoiseChain-v0", Copies::<chains::Chain<chains::Noise>>::boxed),
    ("covey/RiskyMaze-v0", Copies::<maze::RiskyMaze>::boxed),
    ("covey/SlipperyGrid-v0", Copies::<windy_grid::SlipperyGrid>::boxed),
    ("covey/PointReach-v0", Copies::<plane::PointReach, 2>::boxed),
    ("covey/FourGoals-v0", Copies::<plane::FourGoals, 2>::boxed),
];

pub fn named(name: &str) -> Option<Box<dyn Environments>> {
    ALL.iter().find(|(known, _)| *known == name).map(|(_, construct)| construct())
}

/// The built-in name that this one is a slip away from, versions and case aside.
pub fn resembling(name: &str) -> Option<&'static str> {
    let stem = |name: &str| name.rsplit_once("-v").map_or(name, |(stem, _)| stem).to_lowercase();
    ALL.iter().map(|&(known, _)| known).find(|known| strsim::damerau_levenshtein(&stem(known), &stem(name)) <= 2)
}

/// The state of a task with so many action dimensions.
trait Dynamics<const ACTIONS: usize = 1>: Send + Serialize + DeserializeOwned + 'static {
    const TIME_LIMIT: u32;
    /// For a goal task: the reward from an achieved and a desired goal, which is 0 on success.
    /// Such a task observes those two, in that order.
    const GOAL_REWARD: Option<GoalReward> = None;

    /// Of a goal task, each goal's.
    fn observation() -> Field;
    fn action() -> Field;
    fn start(random: &mut Random) -> Self;
    /// The reward, and whether the new state is terminal.
    fn advance(&mut self, action: [f64; ACTIONS], random: &mut Random) -> (f64, bool);
    fn observe(&self) -> impl IntoIterator<Item = f64>;
}

type GoalReward = fn(&[f64], &[f64]) -> f64;

struct Copies<D, const ACTIONS: usize = 1> {
    schema: Schema,
    copies: Vec<Option<Episode<D>>>,
}

#[derive(Serialize, Deserialize)]
struct Episode<D> {
    state: D,
    steps: u32,
    random: Random,
}

impl<D: Dynamics<ACTIONS>, const ACTIONS: usize> Copies<D, ACTIONS> {
    fn new() -> Self {
        let goals = || GOAL_FIELDS.map(|name| Field { name: name.into(), ..D::observation() }).into();
        let schema = Schema::new(
            if D::GOAL_REWARD.is_some() { goals() } else { vec![D::observation()] },
            D::action(),
            Vec::new(),
        )
        .expect("the tests open every built-in environment");
        Self { schema, copies: Vec::new() }
    }

    fn boxed() -> Box<dyn Environments> {
        Box::new(Self::new())
    }
}

fn floats(count: usize) -> Field {
    Field::new("observation", Dtype::Float32, &[count])
}

fn observation<const ACTIONS: usize>(schema: &Schema, state: &impl Dynamics<ACTIONS>) -> Observation {
    let mut values = state.observe().into_iter();
    let row = |field: &Field| {
        let mut row = Vec::new();
        values.by_ref().take(field.elements()).for_each(|value| _ = field.dtype.push(value, &mut row));
        row
    };
    schema.observation().iter().map(row).collect()
}

impl<D: Dynamics<ACTIONS>, const ACTIONS: usize> Environments for Copies<D, ACTIONS> {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn state(&self) -> Option<ciborium::Value> {
        ciborium::Value::serialized(&self.copies).ok()
    }

    fn restore(&mut self, state: &ciborium::Value) -> bool {
        let fits = |copies: &Vec<Option<_>>| copies.len() == self.copies.len() && copies.iter().all(Option::is_some);
        state.deserialized().ok().filter(fits).map(|copies| self.copies = copies).is_some()
    }

    fn reset(&mut self, envs: &[(usize, Option<u32>)]) -> Result<Vec<Observation>, EnvError> {
        let reset = |&(env, seed): &(usize, Option<u32>)| {
            self.copies.resize_with(self.copies.len().max(env + 1), || None);
            let mut random = match (seed, self.copies[env].take()) {
                (None, Some(earlier)) => earlier.random,
                (seed, _) => Random::new(seed.unwrap_or(0).into(), Stream::Environment),
            };
            observation(
                &self.schema,
                &self.copies[env].insert(Episode { state: D::start(&mut random), steps: 0, random }).state,
            )
        };
        Ok(envs.iter().map(reset).collect())
    }

    fn step(&mut self, envs: &[usize], actions: &[u8]) -> Result<Vec<Outcome>, EnvError> {
        let actions = self.schema.action().dtype.to_f64(actions);
        let step = |(&env, action): (&usize, &[f64; ACTIONS])| {
            let episode = self.copies[env].as_mut().expect("a copy is reset before it is stepped");
            let (reward, is_terminal) = episode.state.advance(*action, &mut episode.random);
            episode.steps += 1;
            let ending = match is_terminal {
                true => Ending::Terminated,
                false if episode.steps >= D::TIME_LIMIT => Ending::Truncated,
                false => Ending::Continues,
            };
            let observation = observation(&self.schema, &episode.state);
            let succeeded = D::GOAL_REWARD.map(|_| reward == 0.0);
            Outcome { observation, reward, ending, lost_life: false, succeeded }
        };
        Ok(envs.iter().zip(actions.as_chunks().0).map(step).collect())
    }

    fn goal_rewards(&mut self, goals: [&[u8]; 2]) -> Result<Option<Vec<f64>>, EnvError> {
        let field = &self.schema.observation()[0];
        let [achieved, desired] = goals.map(|column| field.dtype.to_f64(column));
        let rows = achieved.chunks(field.elements()).zip(desired.chunks(field.elements()));
        Ok(D::GOAL_REWARD.map(|reward| rows.map(|(achieved, desired)| reward(achieved, desired)).collect()))
    }
}

/// The same angle in [-pi, pi).
fn wrap_angle(angle: f64) -> f64 {
    use std::f64::consts::{PI, TAU};
    (angle + PI).rem_euclid(TAU) - PI
}
