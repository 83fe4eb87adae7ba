//! Experiments on the distributions that critics learn from fixed data, where the true ones are known.

use covey_actor::Observation;
use covey_agents::{Probe, Random, Stream};
use covey_proto::{Dtype, Field, Schema};

use super::datasets::{fit, play};
use super::finding::Finding;
use super::runner::Lab;
use crate::failure::Failure;

/// The slippery grid's best action in each cell, by value iteration: up, down, left or right.
const BEST_MOVES: [&str; 7] =
    ["RRRRRRRRRD", "RRRRRRRRRD", "RRRRRRRRRD", "RRRRRRRRRD", "RRRRRRRDLL", "RRRRRRRDLU", "RRRRRRRUUL"];
/// Its cells on the way from the start to the goal, if nothing slips.
const PATH: [[u8; 2]; 15] = [
    [3, 0],
    [3, 1],
    [3, 2],
    [3, 3],
    [2, 4],
    [1, 5],
    [0, 6],
    [0, 7],
    [0, 8],
    [0, 9],
    [1, 9],
    [2, 9],
    [3, 9],
    [4, 9],
    [4, 8],
];

fn atoms(probe: &Probe, observation: Vec<u8>) -> Vec<(f64, f64)> {
    probe.atoms(&[observation], &mut Random::new(0, Stream::Noise))
}

/// Of the return that is predicted in the state of this number.
pub fn variance(probe: &Probe, state: i64) -> f64 {
    let atoms = atoms(probe, state.to_le_bytes().into());
    let moment = |power| atoms.iter().map(|(value, weight)| value.powi(power) * weight).sum::<f64>();
    (moment(2) - moment(1).powi(2)).max(0.0)
}

pub fn cramer(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("Cramér", ""),
        ("quantile, unsmoothed", "loss=quantile quantiles.kappa=0"),
        ("quantile, Huber", "loss=quantile"),
        ("1-Wasserstein", "loss=wasserstein"),
    ];
    let common = "algo=cr-dqn env=covey/LoadedCoin-v0 hidden=[45,45] quantiles.count=12 learning_rate=1e-3 optimizer.epsilon=1e-8";
    let errors = lab.compare(common, arms, |settings| {
        let tosses = play(lab, &settings, "covey/LoadedCoin-v0", 32_000, |_, _| vec![0; 8])?;
        let mut values: Vec<f64> =
            atoms(&fit(lab, &settings, tosses, 1000)?, vec![0; 8]).iter().map(|atom| atom.0).collect();
        values.sort_by(f64::total_cmp);
        Ok(values.iter().zip(0..).map(|(value, rank)| (value - if rank < 8 { -1.0 } else { 1.0 }).abs()).sum::<f64>()
            / 12.0)
    })?;
    Ok(vec![Finding::new(
        "The Cramér loss finds the true distribution, where Huber's smoothing and the Wasserstein loss do not.",
        "the mean distance of 12 atoms from those of a loaded coin",
        errors.arms(|&error| error),
        |[cramer, _, huber, wasserstein]| cramer.mean() < 0.1 && huber.is_above(cramer) && wasserstein.is_above(cramer),
    )])
}

pub fn splines(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [("spline", ""), ("free quantiles", "head=quantiles"), ("non-crossing", "head=non-crossing")];
    let common = "algo=spl-dqn env=covey/SlipperyGrid-v0 hidden=[20,40,80] quantiles={count=30,bins=30} batch_size=50 gamma=1 \
                  normalize_observations=true optimizer.final_rate_share=0";
    let best = |seen: &Observation| {
        let cell = Dtype::Float32.to_f32(&seen[0]);
        "UDLR".find(BEST_MOVES[cell[0] as usize].as_bytes()[cell[1] as usize] as char).unwrap_or(0)
    };
    let runs = lab.compare(common, arms, |settings| {
        let rule = |seen: &Observation, _: &mut Random| (best(seen) as i64).to_le_bytes().to_vec();
        let (schema, mut episodes) = play(lab, &settings, "covey/SlipperyGrid-v0", 3000, rule)?;
        let mut lengths: Vec<usize> = episodes.iter().map(|episode| episode.header.steps).collect();
        // With the policy's moves recorded as the only action, Q-learning evaluates that policy.
        episodes.iter_mut().for_each(|episode| episode.step[0].fill(0));
        let schema = Schema::new(schema.observation().to_vec(), Field::discrete("action", 1), Vec::new())?;
        let probe = fit(lab, &settings, (schema, episodes), 20_000)?;
        let quantiles =
            PATH.map(|cell| atoms(&probe, cell.iter().flat_map(|&part| f32::from(part).to_le_bytes()).collect()));
        let crossings =
            quantiles.iter().flat_map(|atoms| atoms.windows(2)).filter(|pair| pair[1].0 < pair[0].0).count();

        lengths.sort_by(|a, b| b.cmp(a));
        let errors = quantiles[0]
            .iter()
            .zip(lengths[50..].iter().step_by(100))
            .map(|(atom, &steps)| (atom.0 + steps as f64).abs());
        Ok((crossings as f64, errors.sum::<f64>() / 30.0))
    })?;
    Ok(vec![
        Finding::new(
            "A spline's quantiles never cross, and free ones do.",
            "crossed pairs in the 15 cells of the best path over a slippery grid",
            runs.arms(|run| run.0),
            |[spline, free, _]| spline.mean() == 0.0 && free.is_above(spline),
        ),
        Finding::new(
            "They are also the closest to the true ones.",
            "the mean error at the start, against 3,000 episodes of the best policy",
            runs.arms(|run| run.1),
            |[spline, free, non_crossing]| free.is_above(spline) && non_crossing.is_above(spline),
        ),
    ])
}

pub fn d2ac(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [("the whole distribution", ""), ("a two-hot label", "categorical.two_hot=true")];
    let common = "algo=d2ac env=covey/CoinChain-v0 hidden=[64,64] batch_size=128 gamma=0.9 categorical={atoms=41,low=-2,high=2} \
                  target.polyak=0.05";
    let variances = lab.compare(common, arms, |settings| {
        let any = |_: &_, random: &mut Random| (random.uniform(-1.0, 1.0) as f32).to_le_bytes().to_vec();
        Ok(variance(&fit(lab, &settings, play(lab, &settings, "covey/CoinChain-v0", 1000, any)?, 600)?, 0))
    })?;
    Ok(vec![Finding::new(
        "A distributional label carries the spread of returns backwards, and a two-hot one loses it.",
        "the variance predicted a step before a coin is tossed, which is truly 0.81",
        variances.arms(|&variance| variance),
        |[whole, two_hot]| (whole.mean() - 0.81).abs() < 0.08 && two_hot.mean() < 0.08,
    )])
}
