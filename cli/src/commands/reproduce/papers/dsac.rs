//! "DSAC: Distributional Soft Actor-Critic for Risk-Sensitive Reinforcement Learning" (Ma et al.).
//!
//! The claims tested:
//!
//! - A risk-averse agent gives up some of its mean return.
//! - In exchange, its worst episodes are better.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::settings::SMALL_ACTOR_CRITIC;
use crate::commands::reproduce::verdict::Needs::{Above, Below};
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("risk-neutral", ""),
        ("CVaR", "risk.measure=cvar"),
        ("Wang", "risk.measure=wang"),
        ("mean-semideviation", "risk.measure=mean-semideviation"),
    ];
    // Huber's smoothing would hide most of a rare loss, so kappa is 0.
    let common = format!(
        "algo=dsac env=covey/RiskyBet-v0 {SMALL_ACTOR_CRITIC} hidden=[32,32] steps=2500 batch_size=64 \
         quantiles={{count=16,kappa=0}} temperature.initial=0.02 eval={{episodes=2000,envs=500}}"
    );
    let runs = runner.compare(&common, arms, |settings| runner.train(settings, None))?;
    let bet = "the mean return of a bet that wins its stake nine times in ten, or loses it four times over";
    let [neutral_mean, cvar_mean, ..] = runs.arms(bet, |run| run.last("eval_return_mean"));
    let [neutral, cvar, wang, semideviation] =
        runs.arms("the mean of the worst tenth of that bet's returns", |run| run.last("eval_return_cvar10"));
    let better_tail = |claim, averse| Finding::of_difference(claim, averse, &neutral, Above(0.0));
    Ok(vec![
        Finding::of_difference("Under CVaR an agent gives up some of its mean.", &cvar_mean, &neutral_mean, Below(0.0)),
        better_tail("CVaR gives a better tail.", &cvar),
        better_tail("Wang's measure gives a better tail.", &wang),
        better_tail("Mean-semideviation gives a better tail.", &semideviation),
    ])
}
