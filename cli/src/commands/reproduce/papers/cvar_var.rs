//! "Boosting CVaR Policy Optimization with Quantile Gradients" (Luo and Delage).
//!
//! The claims tested:
//!
//! - CVaR-VaR finds a bandit's safe arm, where CVaR-PG stalls on a flat tail and REINFORCE takes the risky one.
//! - It finds the safe way through a maze, where they do not.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::verdict::Needs::Above;
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [("CVaR-VaR", ""), ("CVaR-PG", "omega={start=1,end=1}"), ("REINFORCE", "objective=mean")];
    let final_cvar = |task: &str, measure| -> Result<_, Failure> {
        let common = format!("algo=cvar-var {task} eval={{every=0,episodes=1000}}");
        let runs = runner.compare(&common, arms, |settings| runner.train(settings, None))?;
        Ok(runs.arms(measure, |run| run.last("eval_return_cvar10")))
    };
    let [on_bandit, cvar_pg_on_bandit, reinforce_on_bandit] = final_cvar(
        "env=covey/SafeArm-v0 steps=12000 hidden=[16] alpha=0.1 kappa=0.5 omega.end=0.5 learning_rate=0.01",
        "the mean of the worst tenth of returns: 1 on the safe arm, 0 on eight idle ones, -5.8 on the risky one",
    )?;
    let [in_maze, cvar_pg_in_maze, reinforce_in_maze] = final_cvar(
        "env=covey/RiskyMaze-v0",
        "the mean of the worst tenth of returns: -3 on the safe way, about -48 on the risky one, -100 if it never arrives",
    )?;
    let better = |claim, arm, control| Finding::of_difference(claim, arm, control, Above(0.0));
    Ok(vec![
        better("On a bandit, CVaR-VaR has a better tail than CVaR-PG.", &on_bandit, &cvar_pg_on_bandit),
        better("On a bandit, it has a better tail than REINFORCE.", &on_bandit, &reinforce_on_bandit),
        better("In a maze, it has a better tail than CVaR-PG.", &in_maze, &cvar_pg_in_maze),
        better("In a maze, it has a better tail than REINFORCE.", &in_maze, &reinforce_in_maze),
    ])
}
