//! Experiments with the on-policy methods. Each trial is a whole training run.

use super::distributions::variance;
use super::finding::Finding;
use super::runner::Lab;
use crate::failure::Failure;

/// The actions change nothing on a chain, so the policy hardly learns.
const CHAIN: &str =
    "hidden=[32] epochs=1 normalize_observations=false normalize_rewards=false eval={every=0,episodes=1,envs=1}";

pub fn gmac(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("mixture, energy distance", ""),
        ("quantiles, energy distance", "critic={kind='quantiles',atoms=15,loss='energy'}"),
        ("quantiles, Huber", "critic={kind='quantiles',atoms=15}"),
    ];
    let common = format!(
        "algo=gmac env=covey/FiveStateChain-v0 {CHAIN} steps=160000 envs=32 rollout.steps=160 gamma=1 lambda=0 learning_rate=0.01 \
         optimizer.final_rate_share=0 critic={{shares_trunk=false,particles=32}}"
    );
    Ok(vec![Finding::new(
        "Energy distance keeps the spread of a two-peaked return, and Huber's quantile loss shrinks it.",
        "the deviation predicted at the start of the five-state chain, which is truly 1.005",
        lab.compare(&common, arms, |settings| Ok(variance(&lab.probe(settings)?, 0).sqrt()))?
            .arms(|&deviation| deviation),
        |[mixture, _, huber]| (mixture.mean() - 1.005).abs() < 0.1 && mixture.is_above(huber) && huber.mean() < 0.5,
    )])
}

pub fn mc_clt(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [("MC-CLT", ""), ("plain quantiles", "critic={kind='quantiles',lambda=0}")];
    let common = format!(
        "algo=mc-clt env=covey/NoiseChain-v0 {CHAIN} steps=120000 envs=20 batch_size=400 learning_rate=3e-3 critic.epochs=8 \
         optimizer.final_rate_share=0 certainty.rule=off"
    );
    let runs = lab.compare(&common, arms, |settings| {
        let probe = lab.probe(settings)?;
        Ok([0, 19].map(|state| variance(&probe, state).sqrt()))
    })?;
    Ok(vec![Finding::new(
        "The learned spread falls as an episode runs out, where that of plain quantiles hardly does.",
        "the spread with 20 noisy steps left over that with one, which is truly 4.1, and 3.2 for the lambda-return",
        runs.arms(|[first, last]| first / last),
        |[normal, plain]| normal.mean() > 2.5 && normal.is_above(plain),
    )])
}

pub fn cvar_var(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [("CVaR-VaR", ""), ("CVaR-PG", "omega={start=1,end=1}"), ("REINFORCE", "objective=mean")];
    let tails = |task: &str| -> Result<_, Failure> {
        let common = format!("algo=cvar-var {task} eval={{every=0,episodes=1000}}");
        Ok(lab.compare(&common, arms, |settings| lab.train(settings, None))?.arms(|run| run.last("eval_return_cvar10")))
    };
    let bandit = "env=covey/SafeArm-v0 steps=12000 hidden=[16] alpha=0.1 kappa=0.5 omega.end=0.5 learning_rate=0.01";
    Ok(vec![
        Finding::new(
            "CVaR-VaR finds the safe arm, where CVaR-PG stalls on a flat tail and REINFORCE takes the risky one.",
            "the mean of the worst tenth of returns: 1 on the safe arm, 0 on eight idle ones, -5.8 on the risky one",
            tails(bandit)?,
            |[both, alone, neutral]| both.is_above(alone) && both.is_above(neutral),
        ),
        Finding::new(
            "It finds the safe way through a maze, where they do not.",
            "the same mean: -3 on the safe way, about -48 on the risky one, -100 if it never arrives",
            tails("env=covey/RiskyMaze-v0")?,
            |[both, alone, neutral]| both.is_above(alone) && both.is_above(neutral),
        ),
    ])
}
