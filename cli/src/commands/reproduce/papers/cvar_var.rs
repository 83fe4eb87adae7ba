//! "Boosting CVaR Policy Optimization with Quantile Gradients" (Luo and Delage).
//!
//! The claims tested:
//!
//! - CVaR-VaR finds a bandit's safe arm, where CVaR-PG stalls on a flat tail and REINFORCE takes the risky one.
//! - It finds the safe way through a maze, where they do not.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [("CVaR-VaR", ""), ("CVaR-PG", "omega={start=1,end=1}"), ("REINFORCE", "objective=mean")];
    let final_cvar = |task: &str| -> Result<_, Failure> {
        let common = format!("algo=cvar-var {task} eval={{every=0,episodes=1000}}");
        let runs = runner.compare(&common, arms, |settings| runner.train(settings, None))?;
        Ok(runs.arms(|run| run.last("eval_return_cvar10")))
    };
    let bandit = "env=covey/SafeArm-v0 steps=12000 hidden=[16] alpha=0.1 kappa=0.5 omega.end=0.5 learning_rate=0.01";
    Ok(vec![
        Finding::new(
            "CVaR-VaR finds the safe arm, where CVaR-PG stalls on a flat tail and REINFORCE takes the risky one.",
            "the mean of the worst tenth of returns: 1 on the safe arm, 0 on eight idle ones, -5.8 on the risky one",
            final_cvar(bandit)?,
            |[cvar_var, cvar_pg, reinforce]| cvar_var.is_above(cvar_pg) && cvar_var.is_above(reinforce),
        ),
        Finding::new(
            "It finds the safe way through a maze, where they do not.",
            "the same mean: -3 on the safe way, about -48 on the risky one, -100 if it never arrives",
            final_cvar("env=covey/RiskyMaze-v0")?,
            |[cvar_var, cvar_pg, reinforce]| cvar_var.is_above(cvar_pg) && cvar_var.is_above(reinforce),
        ),
    ])
}
