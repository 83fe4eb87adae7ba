//! Experiments on what a policy does: how much it risks, and how many ways to its goal it keeps.

use covey_agents::Mode;
use covey_proto::Dtype;

use super::datasets::play;
use super::finding::Finding;
use super::runner::Lab;
use crate::failure::Failure;

const SMALL: &str =
    "hidden=[64,64] quantiles.cosines=16 learning_rate=1e-3 warmup_steps=1000 eval.every=0 eval.probe_episodes=0";

pub fn dsac(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("risk-neutral", ""),
        ("CVaR", "risk.measure=cvar"),
        ("Wang", "risk.measure=wang"),
        ("mean-semideviation", "risk.measure=mean-semideviation"),
    ];
    // Huber's smoothing would hide most of a rare loss.
    let common = format!(
        "algo=dsac env=covey/RiskyBet-v0 {SMALL} hidden=[32,32] steps=2500 batch_size=64 quantiles={{count=16,kappa=0}} \
         temperature.initial=0.02 eval={{episodes=2000,envs=500}}"
    );
    let runs = lab.compare(&common, arms, |settings| lab.train(settings, None))?;
    Ok(vec![
        Finding::new(
            "A risk-averse agent gives up some of its mean,",
            "the mean return of a bet that wins its stake nine times in ten, or loses it four times over",
            runs.arms(|run| run.last("eval_return_mean")),
            |[neutral, averse @ ..]| averse.iter().all(|averse| neutral.is_above(averse)),
        ),
        Finding::new(
            "for a better tail.",
            "the mean of the worst tenth of those returns",
            runs.arms(|run| run.last("eval_return_cvar10")),
            |[neutral, averse @ ..]| averse.iter().all(|averse| averse.is_above(neutral)),
        ),
    ])
}

pub fn pacer(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    const DRAWS: usize = 10_000;
    let arms = [
        ("noise-fed, MMD", ""),
        ("noise-fed, Sinkhorn", "uniformity={distance='sinkhorn',rounds=10}"),
        ("noise-fed, no penalty", "uniformity.weight=0"),
        ("Gaussian, MMD", "noise_fed.gaussian=true"),
    ];
    let common = format!(
        "algo=pacer env=covey/TwinPeaks-v0 {SMALL} steps=4000 batch_size=32 quantiles.count=8 uniformity={{samples=32,weight=0.5}} \
         normalize_observations=false eval.episodes=1"
    );
    let shares = lab.compare(&common, arms, |settings| {
        let actions = Dtype::Float32.to_f32(&lab.policy(settings)?.act(&[vec![0; 8 * DRAWS]], DRAWS, Mode::Evaluate));
        let near = |peak: f32| actions.iter().filter(|&&action| (action - peak).abs() < 0.15).count();
        Ok(near(0.5).min(near(-0.5)) as f64 / DRAWS as f64)
    })?;
    Ok(vec![Finding::new(
        "The noise-fed actor keeps both of two equal peaks, which a Gaussian cannot.",
        "the share of actions within 0.15 of the less visited peak, at best 0.5",
        shares.arms(|&share| share),
        |[mmd, _, _, gaussian]| mmd.mean() > 0.25 && mmd.is_above(gaussian),
    )])
}

pub fn dacer2(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("DACERv2, 5 steps", ""),
        ("no guide, 5 steps", "diffusion.guidance=0"),
        ("DACER, 20 steps", "diffusion={guidance=0,steps=20}"),
    ];
    let common = format!(
        "algo=dacer2 env=covey/FourGoals-v0 {SMALL} steps=8000 batch_size=64 target.polyak=0.02 \
         diffusion={{entropy_every_updates=200,entropy_states=8}}"
    );
    let runs = lab.compare(&common, arms, |settings| {
        let mut policy = lab.policy(settings.clone())?;
        let mut counts = [0.0; 4];
        let act = |seen: &Vec<Vec<u8>>, _: &mut _| {
            // All start from exactly the origin, or a policy with one peak could reach every goal.
            let is_near = Dtype::Float32.to_f32(&seen[0]).iter().all(|part| part.abs() < 0.3);
            policy.act(&if is_near { vec![vec![0; 8]] } else { seen.clone() }, 1, Mode::Evaluate)
        };
        let (_, episodes) = play(lab, &settings, "covey/FourGoals-v0", 200, act)?;
        for episode in episodes.iter().filter(|episode| episode.header.ending == covey_proto::Ending::Terminated) {
            if let [.., x, y] = Dtype::Float32.to_f32(&episode.observation[0])[..] {
                counts[2 * usize::from(x.abs() < y.abs()) + usize::from(x + y < 0.0)] += 1.0 / 200.0;
            }
        }
        let earned: f32 = episodes.iter().flat_map(|episode| Dtype::Float32.to_f32(&episode.step[1])).sum();
        Ok((f64::from(earned) / 200.0, counts.into_iter().filter(|&share| share >= 0.05).count() as f64))
    })?;
    Ok(vec![
        Finding::new(
            "With the guide, five diffusion steps do as well as twenty without.",
            "the return after 8,000 steps among four equal goals",
            runs.arms(|run| run.0),
            |[guided, _, long]| !long.is_above(guided),
        ),
        Finding::new(
            "The guided policy keeps more of the goals.",
            "the goals at which at least one episode in twenty ends",
            runs.arms(|run| run.1),
            |[guided, _, long]| guided.is_above(long),
        ),
    ])
}
