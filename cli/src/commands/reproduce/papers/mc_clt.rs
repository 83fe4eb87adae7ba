//! "Normality-Guided Distributional Reinforcement Learning for Continuous Control" (Byun and Perrault).
//!
//! The claim tested: the learned spread of the return falls as an episode runs out, where that of plain quantiles
//! hardly does.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::measures::variance;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::settings::ON_POLICY_CHAIN;
use crate::commands::reproduce::verdict::Needs::{Above, Near};
use crate::failure::Failure;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [("MC-CLT", ""), ("plain quantiles", "critic={kind='quantiles',lambda=0}")];
    let common = format!(
        "algo=mc-clt env=covey/NoiseChain-v0 {ON_POLICY_CHAIN} steps=120000 envs=20 batch_size=400 learning_rate=3e-3 \
         critic.epochs=8 optimizer.final_rate_share=0 certainty.rule=off"
    );
    let ratios = runner.compare(&common, arms, |settings| {
        let probe = runner.train_critics(settings)?;
        let first_std_dev = variance(&probe, 0).sqrt();
        let last_std_dev = variance(&probe, 19).sqrt();
        Ok(first_std_dev / last_std_dev)
    })?;
    let measure = "the spread with 20 noisy steps left over that with one, which is 3.2 for the lambda-return";
    let [normal, plain] = ratios.arms(measure, |&ratio| ratio);
    Ok(vec![
        Finding::of_value("The learned spread falls as the true one does.", &normal, Near { target: 3.2, margin: 0.5 }),
        Finding::of_difference("It falls further than that of plain quantiles.", &normal, &plain, Above(0.0)),
    ])
}
