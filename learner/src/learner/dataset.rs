//! Putting a dataset into replay.

use std::path::Path;
use std::time::{Duration, Instant};

use covey_actor::EpisodeLength;
use covey_proto::{Ending, Invalid, Schema, Segment, TableSpec, require};
use covey_replay::{ReplayError, Table, Writer};

use crate::error::LearnerError;
use crate::settings::Settings;
use crate::training::blocking::on_thread;

const MESSAGE_BYTES: usize = 4 << 20;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);
/// Among the columns of a step, the reward follows the action.
const REWARD_COLUMN: usize = 1;

/// A whole dataset that has passed every check.
pub struct Dataset {
    episodes: Vec<Segment>,
    steps: u64,
    clips_rewards: bool,
}

impl Dataset {
    /// Reads the dataset that the settings name. It blocks.
    pub fn read(settings: &Settings, schema: &Schema) -> Result<Self, Invalid> {
        let path = Path::new(&settings.run.dataset);
        let episodes = covey_dataset::read(path, schema)?;
        let steps = episodes.iter().map(|episode| episode.header.steps as u64).sum();
        tracing::info!("read {steps} steps in {} episodes from {path:?}", episodes.len());
        Ok(Self { episodes, steps, clips_rewards: settings.acting.clip_rewards })
    }

    pub async fn read_on_thread(settings: &Settings, schema: &Schema) -> Result<Self, LearnerError> {
        let settings = settings.clone();
        let schema = schema.clone();
        Ok(on_thread(move || Self::read(&settings, &schema)).await??)
    }

    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// Takes over what `adapt` chose after the dataset was read, and refuses one that the run's own table must hold and
    /// cannot.
    pub fn fitted_to(self, settings: &Settings) -> Result<Self, Invalid> {
        let capacity = settings.run.replay.capacity;
        require!(
            self.steps <= capacity || settings.dataset_share() > 0.0,
            "dataset {:?} has {} steps, but replay.capacity is {capacity}; raise it",
            settings.run.dataset,
            self.steps
        );
        Ok(Self { clips_rewards: settings.acting.clip_rewards, ..self })
    }

    /// A recording may stop in mid-episode, so only the longest episodes that were truncated count as a time limit.
    pub fn episode_length(&self) -> EpisodeLength {
        let ends: Vec<_> =
            self.episodes.iter().map(|episode| (episode.header.steps as u64, episode.header.ending)).collect();
        let longest = ends.iter().max_by_key(|(steps, _)| steps);
        EpisodeLength::of(&ends, longest.filter(|(_, ending)| *ending != Ending::Terminated).map(|&(steps, _)| steps))
    }

    /// Gives each of these shards its part, and returns the steps loaded. The parts are as even as the
    /// shards' capacities, so that nothing is evicted; an episode on a border is cut there.
    pub async fn load(&self, table: &Table, shards: &[usize], patience: Duration) -> Result<u64, ReplayError> {
        let parts = TableSpec { capacity: self.steps, ..table.spec().clone() };
        let mut loaded = 0;
        let mut reported_at = Instant::now();
        for &shard in shards {
            let start: u64 = (0..shard).map(|earlier| parts.shard_capacity(earlier)).sum();
            let end = start + parts.shard_capacity(shard);
            let mut writer = Writer::new(table.spec().clone(), vec![table.shards()[shard].clone()], 0, patience);
            let mut message = Vec::new();
            let mut bytes = 0;
            for mut segment in self.segments(start as usize..end as usize) {
                if self.clips_rewards {
                    clip_rewards(&mut segment);
                }
                bytes += segment.bytes();
                message.push(segment);
                if bytes >= MESSAGE_BYTES {
                    writer.write(std::mem::take(&mut message)).await?;
                    bytes = 0;
                    if reported_at.elapsed() >= PROGRESS_INTERVAL {
                        tracing::info!("{} of the dataset's steps are in replay", loaded + writer.steps_acknowledged());
                        reported_at = Instant::now();
                    }
                }
            }
            writer.write(message).await?;
            loaded += writer.steps_acknowledged();
        }
        table.refresh().await;
        Ok(loaded)
    }

    /// These steps of the dataset, in segments that each fit in a message.
    fn segments(&self, steps: std::ops::Range<usize>) -> impl Iterator<Item = Segment> {
        let mut next_episode_start = 0;
        self.episodes.iter().flat_map(move |episode| {
            let episode_start = next_episode_start;
            let length = episode.header.steps;
            next_episode_start += length;
            let first = steps.start.saturating_sub(episode_start);
            let end = steps.end.saturating_sub(episode_start).min(length);
            let max_steps = (MESSAGE_BYTES / (episode.bytes() / length)).max(1);
            (first..end).step_by(max_steps).map(move |from| {
                let mut segment = episode.part(from..end.min(from + max_steps));
                let is_cut_at_border = from + max_steps >= end && end < length;
                if is_cut_at_border {
                    segment.header.ending = Ending::Truncated;
                }
                segment
            })
        })
    }
}

fn clip_rewards(segment: &mut Segment) {
    for reward in segment.step[REWARD_COLUMN].as_chunks_mut().0 {
        *reward = f32::from_le_bytes(*reward).clamp(-1.0, 1.0).to_le_bytes();
    }
}
