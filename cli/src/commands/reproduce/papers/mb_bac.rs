//! The model-based method of "Seizing Serendipity: Exploiting the Value of Past Success in Off-Policy Actor-Critic"
//! (Ji et al.).
//!
//! The claims tested are that MB-BAC needs fewer real steps than BAC, than BAC with as many updates, and than MBPO.

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::verdict::Needs::Below;
use crate::failure::Failure;

const MEASURE: &str = "the steps to a return of -200 on Pendulum, or 2,500";

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let model = "utd=10 model={hidden=[64,64],batch_size=64,patience=5}";
    let mbpo = format!("algo=mbpo {model}");
    let mb_bac = format!("algo=mb-bac {model}");
    let arms =
        [("BAC", "algo=bac"), ("BAC, 10 updates a step", "algo=bac utd=10"), ("MBPO", &mbpo), ("MB-BAC", &mb_bac)];
    let common = "env=Pendulum-v1 steps=2500 warmup_steps=500 hidden=[64,64] batch_size=128 learning_rate=2e-3 gamma=0.98 \
                  policy.every_updates=1 target={polyak=0.01,every_updates=1} eval={every=100,episodes=50,probe_episodes=0}";
    let runs = runner.compare(common, arms, |settings| runner.train(settings, None))?;
    let [bac, quick_bac, mbpo, mb_bac] = runs.arms(MEASURE, |run| run.steps_to(-200.0));
    let needs_fewer_than = |claim, control| Finding::of_difference(claim, &mb_bac, control, Below(0.0));
    Ok(vec![
        needs_fewer_than("MB-BAC needs fewer real steps than BAC.", &bac),
        needs_fewer_than("It needs fewer than BAC with as many updates.", &quick_bac),
        needs_fewer_than("It needs fewer than MBPO.", &mbpo),
    ])
}
