//! "Aggressive Q-Learning with Ensembles: Achieving Both High Sample Efficiency and High Asymptotic Performance"
//! (anonymous review copy).
//!
//! The claims tested:
//!
//! - AQE needs fewer steps than SAC, and fewer than SAC with as many updates.
//! - Keeping fewer of the ensemble's values lowers the bias.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::verdict::Needs::Below;
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("SAC", "algo=sac"),
        ("SAC, 5 updates a step", "algo=sac utd=5"),
        ("AQE, 10 of 20 kept", "ensemble.keep=10"),
        ("AQE, 16 of 20 kept", ""),
        ("AQE, all kept", "ensemble.keep=20"),
    ];
    // Every arm has the same steps, so a run that fails counts the same in each.
    let common = "algo=aqe env=Pendulum-v1 steps=4000 batch_size=64 target.polyak=0.01 optimizer.final_rate_share=1 \
                  hidden=[64,64] warmup_steps=500 learning_rate=2e-3 gamma=0.98 eval={every=250,episodes=50}";
    let runs = runner.compare(common, arms, |settings| runner.train(settings, None))?;
    let [sac, quick_sac, _, aqe, _] =
        runs.arms("the steps to a return of -200 on Pendulum, or 4,000", |run| run.steps_to(-200.0));
    let [.., few, most, all] =
        runs.arms("the bias over the last third of those runs", |run| run.tail_mean("bias_mean", 1.0 / 3.0));
    Ok(vec![
        Finding::of_difference("AQE needs fewer steps than SAC.", &aqe, &sac, Below(0.0)),
        Finding::of_difference("AQE needs fewer steps than SAC with as many updates.", &aqe, &quick_sac, Below(0.0)),
        Finding::of_difference("Keeping 16 values gives a lower bias than keeping all 20.", &most, &all, Below(0.0)),
        Finding::of_difference("Keeping 10 values gives a lower bias than keeping 16.", &few, &most, Below(0.0)),
    ])
}
