//! "Seizing Serendipity: Exploiting the Value of Past Success in Off-Policy Actor-Critic" (Ji et al.).
//!
//! The claims tested:
//!
//! - Given 15 good episodes in replay, as in the paper's ablation, BAC makes use of them sooner than SAC.
//! - Where successes are rare, BAC earns more than SAC. One task has a single success in replay. In the other, the
//!   agent must come upon each success by itself.

use covey_actor::Observation;
use covey_agents::Random;
use covey_proto::Dtype;

use crate::commands::reproduce::datasets::collect;
use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::{ExperimentRunner, Metrics};
use crate::commands::reproduce::verdict::Needs::{Above, Below};
use crate::failure::Failure;

/// With λ = 0, BAC is SAC to the bit.
const ARMS: [(&str, &str); 2] = [("SAC (lambda 0)", "blend.lambda=0"), ("BAC, lambda 0.5", "")];
const METHOD: &str = "algo=bac batch_size=128 blend.expectile=0.9 hidden=[64,64] warmup_steps=1000";

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let with_good_episodes = |count, length: &str| {
        runner.compare(&format!("{METHOD} env=MountainCarContinuous-v0 {length}"), ARMS, |settings| {
            let demonstrations = collect(runner, &settings, "MountainCarContinuous-v0", count, push_with_velocity)?;
            runner.train(settings, Some(demonstrations))
        })
    };
    let mean_return = |run: &Metrics| run.tail_mean("eval_return_mean", 1.0);

    let [sac_steps, bac_steps] = with_good_episodes(15, "steps=8000 eval={every=250,episodes=5}")?
        .arms("the steps to a return of 50 on MountainCarContinuous, or 8,000", |run| run.steps_to(50.0));
    let [sac_driving, bac_driving] =
        with_good_episodes(1, "steps=16000 eval={every=1000,episodes=5,probe_episodes=0}")?
            .arms("the mean return over 16,000 steps of MountainCarContinuous", mean_return);
    let reaching =
        format!("{METHOD} env=covey/PointReach-v0 steps=20000 eval={{every=1000,episodes=50,probe_episodes=0}}");
    let [sac_reaching, bac_reaching] = runner
        .compare(&reaching, ARMS, |settings| runner.train(settings, None))?
        .arms("the mean return over 20,000 steps of PointReach, without hindsight", mean_return);

    Ok(vec![
        Finding::of_difference(
            "BAC makes use of 15 good episodes sooner than SAC.",
            &bac_steps,
            &sac_steps,
            Below(0.0),
        ),
        Finding::of_difference(
            "Given one good episode, it earns more than SAC.",
            &bac_driving,
            &sac_driving,
            Above(0.0),
        ),
        Finding::of_difference(
            "It earns more where it must find a sparse goal itself.",
            &bac_reaching,
            &sac_reaching,
            Above(0.0),
        ),
    ])
}

/// A policy that swings the car ever higher, by pushing it the way that it already moves.
fn push_with_velocity(observation: &Observation, _: &mut Random) -> Vec<u8> {
    let velocity = Dtype::Float32.to_f32(&observation[0])[1];
    velocity.signum().to_le_bytes().to_vec()
}
