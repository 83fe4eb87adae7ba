//! Datasets from simple rules, for experiments that must see inside the agent.

use std::sync::Arc;
use std::time::Duration;

use covey_actor::{Observation, open_environments};
use covey_agents::{Algorithm, Probe, Random, Stream};
use covey_learner::Settings;
use covey_proto::{Batch, Ending, Schema, Segment, Selector, TableSpec, v1};
use covey_replay::{ReplayError, Sampler, Shard, Table, Writer};

use super::runner::Lab;
use crate::failure::Failure;

/// This many episodes, each played by `rule`.
pub fn play(
    lab: &Lab,
    settings: &Settings,
    env: &str,
    episodes: u64,
    mut rule: impl FnMut(&Observation, &mut Random) -> Vec<u8>,
) -> Result<(Schema, Vec<Segment>), Failure> {
    let mut acting = settings.acting().clone();
    let mut segments = Vec::new();
    acting.env = env.into();
    let mut envs = open_environments(&acting, &lab.stop)?;
    let mut random = Random::new(acting.seed, Stream::Environment);
    for episode in 0..episodes {
        let mut seen = envs.reset(&[(0, Some(random.env_seed()))])?.remove(0);
        let mut segment = Segment::starting_at(episode, 0, &seen);
        while segment.header.ending == Ending::Continues {
            let action = rule(&seen, &mut random);
            let outcome = envs.step(&[0], &action)?.remove(0);
            segment.push(&[&action, &(outcome.reward as f32).to_le_bytes()], &outcome.observation);
            (segment.header.ending, seen) = (outcome.ending, outcome.observation);
        }
        segments.push(segment);
    }
    Ok((envs.schema().clone(), segments))
}

/// So many rows of these steps, with this gamma.
pub fn draw(
    lab: &Lab,
    (schema, steps): (Schema, Vec<Segment>),
    (rows, gamma): (usize, f64),
    seed: u64,
) -> Result<Batch, Failure> {
    let name = "lab".into();
    let selector = Selector::Uniform;
    let patience = Duration::from_secs(60);
    let capacity = steps.iter().map(|segment| segment.header.steps as u64).sum();
    let spec =
        TableSpec { name, schema, capacity, shards: 1, n_step: 1, gamma, frame_stack: 1, selector, hindsight: None };
    let drawn: Result<_, ReplayError> = lab.runtime.block_on(async {
        let table = Arc::new(Table::create(spec.clone(), vec![Shard::local(Arc::default())], patience).await?);
        Writer::new(spec, table.shards().to_vec(), 0, patience).write(steps).await?;
        table.refresh().await;
        Sampler::new(table, seed).sample(&[v1::Draw { channel: 0, rows: rows as u32 }], 1.0).await
    });
    drawn.map_err(Failure::other)?.ok_or_else(|| Failure::other("replay is empty"))
}

/// The critics after so many updates on these steps.
pub fn fit(lab: &Lab, settings: &Settings, steps: (Schema, Vec<Segment>), updates: usize) -> Result<Probe, Failure> {
    let algorithm = Algorithm::new(settings.table(), &steps.0)?;
    let seed = settings.acting().seed;
    let needs = algorithm.replay_needs();
    let mut agent = algorithm.agent(Random::new(seed, Stream::Learner));
    let batches = draw(lab, steps, (updates * needs.rows_per_draw, needs.gamma), seed)?;
    for (update, rows) in algorithm.upload(&batches, updates).enumerate().take_while(|_| !lab.stop.is_cancelled()) {
        agent.update(&rows, update as f32 / updates as f32);
    }
    agent.probe().filter(|_| !lab.stop.is_cancelled()).ok_or_else(|| Failure::other("stopped"))
}
