//! "PACER: A Fully Push-forward-based Distributional Reinforcement Learning Algorithm" (Bai et al.).
//!
//! The claim tested: the noise-fed actor keeps both of two equal peaks of reward, which a Gaussian cannot.

use covey_agents::Mode;
use covey_learner::Settings;
use covey_proto::Dtype;

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::settings::SMALL_ACTOR_CRITIC;
use crate::commands::reproduce::verdict::Needs::Above;
use crate::failure::Failure;

const ACTION_SAMPLES: usize = 10_000;

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("noise-fed, MMD", ""),
        ("noise-fed, Sinkhorn", "uniformity={distance='sinkhorn',rounds=10}"),
        ("noise-fed, no penalty", "uniformity.weight=0"),
        ("Gaussian, MMD", "noise_fed.gaussian=true"),
    ];
    let common = format!(
        "algo=pacer env=covey/TwinPeaks-v0 {SMALL_ACTOR_CRITIC} steps=4000 batch_size=32 quantiles.count=8 \
         uniformity={{samples=32,weight=0.5}} normalize_observations=false eval.episodes=1"
    );
    let fractions = runner.compare(&common, arms, |settings| trial(runner, settings))?;
    let measure = "the share of actions within 0.15 of the less visited of two equal peaks, at best 0.5";
    let [mmd, sinkhorn, no_penalty, gaussian] = fractions.arms(measure, |&fraction| fraction);
    let keeps_more = |claim, arm, control| Finding::of_difference(claim, arm, control, Above(0.0));
    Ok(vec![
        keeps_more("The noise-fed actor keeps both peaks better than a Gaussian does.", &mmd, &gaussian),
        keeps_more("It keeps them better with the MMD penalty than with none.", &mmd, &no_penalty),
        keeps_more("It keeps them better with the Sinkhorn penalty than with none.", &sinkhorn, &no_penalty),
    ])
}

/// The fraction of the trained policy's actions that are near the less visited peak.
fn trial(runner: &ExperimentRunner, settings: Settings) -> Result<f64, Failure> {
    let mut policy = runner.train_policy(settings)?;
    let observations = [vec![0; 8 * ACTION_SAMPLES]];
    let actions = Dtype::Float32.to_f32(&policy.act(&observations, ACTION_SAMPLES, Mode::Evaluate));
    let count_near = |peak: f32| actions.iter().filter(|&&action| (action - peak).abs() < 0.15).count();
    Ok(count_near(0.5).min(count_near(-0.5)) as f64 / ACTION_SAMPLES as f64)
}
