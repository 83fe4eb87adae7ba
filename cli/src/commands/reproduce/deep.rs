//! Experiments with networks. Each trial is a whole training run.

use covey_actor::Observation;
use covey_agents::Random;
use covey_learner::Settings;
use covey_proto::Dtype;

use super::datasets::play;
use super::finding::{Arm, Finding};
use super::runner::{Lab, Metrics};
use crate::failure::Failure;

const RETURN: &str = "eval_return_mean";
const NOISY_VALUE: &str = "the best value on NoisyArms over the second half of 2,000 updates, which is truly 0";
const PLAIN_DQN: &str = "algo=dqn loss=squared target.every_updates=0 optimizer={kind='adam',epsilon=1e-8}";
/// The dataset's name is a placeholder: each trial makes its own.
const OFFLINE_PENDULUM: &str = "env=covey/DiscretePendulum-v0 dataset=steps";

pub fn asymq(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("squared error", ""),
        ("SMSE, T = 10", "loss=smse asymmetry.temperature=10"),
        ("SMSE, T = 5", "loss=smse asymmetry.temperature=5"),
        ("SMSE, T = 3", "loss=smse asymmetry.temperature=3"),
        ("SMSE, T = 1", "loss=smse asymmetry.temperature=1"),
    ];
    Ok(vec![Finding::new(
        "The temperature steers the critic's bias through zero.",
        NOISY_VALUE,
        noisy_values(lab, PLAIN_DQN, arms)?,
        |arms| {
            arms.is_sorted_by(|earlier, later| earlier.is_above(later)) && arms[0].mean() > 0.0 && arms[4].mean() < 0.0
        },
    )])
}

pub fn grac(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    // About 20,000 optimiser steps each.
    let arms = [
        ("one step a batch", "updates=20000"),
        ("several steps", "updates=2000 anchor={max_steps=12,weight=0}"),
        ("several steps, anchored", "updates=2000 anchor.max_steps=12"),
    ];
    let common = format!("{PLAIN_DQN} {OFFLINE_PENDULUM} anchor.stop_end=0.7 eval.every=0");
    let runs = lab.compare(&common, arms, |settings| on_random_steps(lab, settings))?;
    Ok(vec![Finding::new(
        "The anchor lets Q-learning work without a target network.",
        "the final score on offline Pendulum, where 100 is a return of -200",
        runs.arms(|run| score(run.last(RETURN))),
        |[single, several, anchored]| anchored.is_above(single) && anchored.is_above(several),
    )])
}

pub fn hanq(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let with_target = format!("{PLAIN_DQN} target={{polyak=0.01,every_updates=1}}");
    let arms = [("DQN, no target network", PLAIN_DQN), ("DQN, a target network", &with_target), ("HANQ", "algo=hanq")];
    let runs =
        lab.compare(&format!("{OFFLINE_PENDULUM} updates=20000"), arms, |settings| on_random_steps(lab, settings))?;
    let measure = "the mean score over 20,000 offline updates, where 100 is a return of -200";
    let scores = || runs.arms(|run| score(run.mean(RETURN, 1.0)));
    Ok(vec![
        Finding::new(
            "HANQ learns without a target network, where DQN does not.",
            measure,
            scores(),
            |[bare, _, hanq]| hanq.is_above(bare),
        ),
        Finding::new("It beats DQN with a target network too.", measure, scores(), |[_, lagged, hanq]| {
            hanq.is_above(lagged)
        }),
    ])
}

pub fn meanq(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("DQN, no target network", "ensemble.members=1"),
        ("5 members on one batch, none", "ensemble.own_batches=false"),
        ("MeanQ, none", ""),
        ("DQN, a target network", "ensemble.members=1 target.every_updates=250"),
    ];
    let method = "algo=meanq-vanilla dueling=false prioritized=false clip_rewards=false optimizer.final_rate_share=1";
    let common = format!("{method} env=CartPole-v1 steps=30000 eval={{every=2000,episodes=5}}");
    let runs = lab.compare(&common, arms, |settings| lab.train(settings, None))?;
    Ok(vec![
        Finding::new(
            "Members with batches of their own average away the overestimate that noise causes.",
            NOISY_VALUE,
            noisy_values(lab, method, [arms[0], arms[1], arms[2]])?,
            |[single, shared, meanq]| single.is_above(meanq) && shared.is_above(meanq),
        ),
        Finding::new(
            "Without a target network, MeanQ overestimates the least.",
            "the bias on CartPole over the second half of 30,000 steps",
            runs.arms(|run| run.mean("bias_mean", 0.5)),
            |[single, shared, meanq, _]| single.is_above(meanq) && shared.is_above(meanq),
        ),
        Finding::new(
            "Its values also vary the least from seed to seed.",
            "the predicted value over that half, which truly is at most 100",
            runs.arms(|run| run.mean("value_predicted", 0.5)),
            |[single, shared, meanq, _]| meanq.deviation() < single.deviation().min(shared.deviation()),
        ),
    ])
}

pub fn aqe(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("SAC", "algo=sac steps=6000"),
        ("SAC, 5 updates a step", "algo=sac utd=5"),
        ("AQE, 10 of 20 kept", "ensemble.keep=10"),
        ("AQE, 16 kept", ""),
        ("AQE, all kept", "ensemble.keep=20"),
    ];
    let common = "algo=aqe env=Pendulum-v1 steps=3500 batch_size=64 target.polyak=0.01 optimizer.final_rate_share=1 \
                  eval={every=250,episodes=50}";
    let runs = lab.compare(common, arms, |settings| lab.train(settings, None))?;
    Ok(vec![
        Finding::new(
            "AQE needs fewer steps than SAC.",
            "steps to a return of -200 on Pendulum, or the run's length",
            runs.arms(|run| run.steps_to(-200.0)),
            |[sac, _, _, aqe, _]| sac.is_above(aqe),
        ),
        Finding::new(
            "Keeping fewer values lowers the bias.",
            "the bias over the last third of the run",
            runs.arms(|run| run.mean("bias_mean", 1.0 / 3.0)),
            |[.., few, most, all]| all.is_above(few) && (few.mean()..all.mean()).contains(&most.mean()),
        ),
    ])
}

pub fn bac(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [("SAC (lambda 0)", "blend.lambda=0"), ("BAC, lambda 0.5", "")];
    let common = "algo=bac env=MountainCarContinuous-v0 steps=8000 batch_size=128 blend.expectile=0.9 eval={every=250,episodes=5}";
    let push_along =
        |seen: &Observation, _: &mut Random| Dtype::Float32.to_f32(&seen[0])[1].signum().to_le_bytes().to_vec();
    let runs = lab.compare(common, arms, |settings| {
        let demonstrations = play(lab, &settings, "MountainCarContinuous-v0", 15, push_along)?;
        lab.train(settings, Some(demonstrations))
    })?;
    Ok(vec![Finding::new(
        "Given 15 good episodes, BAC makes use of them sooner.",
        "steps to a return of 50 on MountainCarContinuous, or 8,000",
        runs.arms(|run| run.steps_to(50.0)),
        |[sac, bac]| sac.is_above(bac),
    )])
}

fn noisy_values<const N: usize>(lab: &Lab, method: &str, arms: [(&'static str, &str); N]) -> Result<[Arm; N], Failure> {
    // A batch's worth of fresh, uniformly random pulls for each update.
    let common = format!(
        "{method} env=covey/NoisyArms-v0 gamma=0.9 hidden=[16] learning_rate=0.01 steps=64000 warmup_steps=0 utd=0.03125 \
         envs=32 exploration.epsilon_end=1 replay.capacity=1000 eval={{every=1600,episodes=1}}"
    );
    Ok(lab.compare(&common, arms, |settings| lab.train(settings, None))?.arms(|run| run.mean("value_predicted", 0.5)))
}

fn score(earned: f64) -> f64 {
    (earned + 1500.0) / 13.0
}

fn on_random_steps(lab: &Lab, settings: Settings) -> Result<Metrics, Failure> {
    let any = |_: &Observation, random: &mut Random| (random.below(3) as i64).to_le_bytes().to_vec();
    let steps = play(lab, &settings, "covey/DiscretePendulumStep-v0", 1000, any)?;
    lab.train(settings, Some(steps))
}
