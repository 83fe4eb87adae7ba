//! Measurements that several papers' experiments share.

use covey_agents::{Probe, Random, Stream};

use super::finding::Arm;
use super::runner::ExperimentRunner;
use crate::failure::Failure;

/// One point of a predicted return distribution.
pub struct Atom {
    pub value: f64,
    pub probability: f64,
}

/// The return distribution that the critic predicts for one observation, in the critic's own order.
pub fn atoms(probe: &Probe, observation: Vec<u8>) -> Vec<Atom> {
    let atoms = probe.atoms(&[observation], &mut Random::new(0, Stream::Noise));
    atoms.into_iter().map(|(value, probability)| Atom { value, probability }).collect()
}

/// The variance of the return that the critic predicts in the state of this number.
pub fn variance(probe: &Probe, state: i64) -> f64 {
    let atoms = atoms(probe, state.to_le_bytes().into());
    let moment = |power| atoms.iter().map(|atom| atom.value.powi(power) * atom.probability).sum::<f64>();
    (moment(2) - moment(1).powi(2)).max(0.0)
}

/// Trains each arm on NoisyArms, where every value is truly 0, and gives the best value that it predicts.
pub fn noisy_values<const N: usize>(
    runner: &ExperimentRunner,
    method: &str,
    arms: [(&'static str, &str); N],
) -> Result<[Arm; N], Failure> {
    // Each update gets a batch's worth of fresh, uniformly random actions.
    let common = format!(
        "{method} env=covey/NoisyArms-v0 gamma=0.9 hidden=[16] learning_rate=0.01 steps=64000 warmup_steps=0 utd=0.03125 \
         envs=32 exploration.epsilon_end=1 replay.capacity=1000 eval={{every=1600,episodes=1}}"
    );
    let runs = runner.compare(&common, arms, |settings| runner.train(settings, None))?;
    let measure = "the best value on NoisyArms over the second half of 2,000 updates, which is truly 0";
    Ok(runs.arms(measure, |run| run.tail_mean("value_predicted", 0.5)))
}

/// A return on Pendulum as a normalized score: 0 for a return of -1,500, and 100 for one of -200.
pub fn pendulum_score(episode_return: f64) -> f64 {
    (episode_return + 1500.0) / 13.0
}
