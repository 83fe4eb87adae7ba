//! Cooperating actors on a bandit with two peaks. The actors are put one on each peak,
//! which no setting can do, so this drives the agent itself.

use covey_agents::{Agent, AgentState, Algorithm, Random, Report, Stream};
use covey_learner::Settings;
use covey_proto::Invalid;

use super::datasets::{draw, play};
use super::finding::Finding;
use super::runner::Lab;
use crate::failure::Failure;

const RANDOM_STEPS: u64 = 1000;
const BATCH: usize = 64;
const WIDTH: usize = 64;
/// The critics learn the peaks in the first so many, before the actors are placed.
const UPDATES: [usize; 2] = [500, 1500];

pub fn coop(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [("no imitation", "imitation.weight=0"), ("variant I", ""), ("variant II", "imitation.gate=both")];
    let common = format!("algo=coop env=covey/TwoPeaks-v0 hidden=[{WIDTH},{WIDTH}]");
    Ok(vec![Finding::new(
        "Imitation draws an actor off a lower peak.",
        "the worse actor's value at the end, on peaks of 1 and 0.3",
        lab.compare(&common, arms, |settings| trial(lab, &settings))?.arms(|&value| value),
        |[alone, first, second]| first.is_above(alone) && second.is_above(alone),
    )])
}

fn trial(lab: &Lab, settings: &Settings) -> Result<f64, Failure> {
    let any = |_: &_, random: &mut Random| (random.uniform(-1.0, 1.0) as f32).to_le_bytes().to_vec();
    let (schema, steps) = play(lab, settings, "covey/TwoPeaks-v0", RANDOM_STEPS, any)?;
    let seed = settings.acting().seed;
    let algorithm = Algorithm::new(settings.table(), &schema)?;
    let batches = draw(lab, (schema, steps), (BATCH * UPDATES.iter().sum::<usize>(), 1.0), seed)?;

    let mut agent = algorithm.agent(Random::new(seed, Stream::Learner));
    let mut last = Report::default();
    for (update, rows) in algorithm.upload(&batches, UPDATES.iter().sum()).enumerate() {
        if update == UPDATES[0] {
            place_actors(agent.as_mut())?;
        }
        last = agent.update(&rows, 0.0);
    }
    let worst = Report::read(&[last]).remove(0).metrics.into_iter().find(|&(name, _)| name == "worst_actor_value");
    Ok(worst.map_or(f64::NAN, |(_, value)| value.into()))
}

/// Zeroes each actor's last layer but for its bias, and forgets its momentum.
fn place_actors(agent: &mut dyn Agent) -> Result<(), Invalid> {
    let mut state = AgentState::of(agent)?;
    for (name, (_, values)) in &mut state.tensors.tensors {
        let peak: f32 = match name.as_str() {
            "policy0.online.0" => 0.5,
            "policy1.online.0" => -0.5,
            "policy0.mean.0" | "policy1.mean.0" => {
                values.fill(0.0);
                continue;
            }
            _ => continue,
        };
        values.truncate(values.len() - WIDTH - 1);
        values.extend([0.0; WIDTH].into_iter().chain([peak.atanh()]));
    }
    state.restore(agent)
}
