//! A run's settings, resolved and checked. `settings/defaults.toml` says what each means.

mod layers;
mod resuming;
#[cfg(test)]
mod tests;

use std::num::NonZero;

use covey_actor::ActingSettings;
use covey_agents::{Algorithm, read_settings};
use covey_proto::{Invalid, require};
use covey_replay::SyncPolicy;
use serde::Deserialize;

pub use layers::{Sources, parse_value};

const FORMAT: u32 = 1;
/// Counts up to this are exact as f64, which the ratio's arithmetic relies on.
const MAX_COUNT: f64 = 1e15;

#[derive(Debug, Clone)]
pub struct Settings {
    table: toml::Table,
    pub(crate) run: RunSettings,
    pub(crate) acting: ActingSettings,
}

#[derive(Debug, Clone, Deserialize)]
pub(crate) struct RunSettings {
    format: u32,
    pub algo: String,
    pub steps: u64,
    schedule_steps: u64,
    pub utd: f64,
    device: String,
    pub threads: usize,
    pub actors: u32,
    pub shards: usize,
    pub lockstep: bool,
    pub ratio: RatioSettings,
    pub replay: ReplaySettings,
    pub publish: PublishSettings,
    pub checkpoint: CheckpointSettings,
    pub log: Period,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub(crate) struct RatioSettings {
    pub enforce: bool,
    pub slack_steps: u64,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub(crate) struct ReplaySettings {
    pub capacity: u64,
    pub keep: bool,
    pub disk: bool,
    pub sync: SyncPolicy,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub(crate) struct CheckpointSettings {
    pub every: u64,
    pub every_seconds: f64,
    pub keep: usize,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub(crate) struct PublishSettings {
    pub every_updates: u64,
    pub every_seconds: f64,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub(crate) struct Period {
    pub every: u64,
}

impl Settings {
    /// Lays the user's settings over the defaults, the preset and its tuned values.
    pub fn resolve(sources: &Sources) -> Result<Self, Invalid> {
        let table = layers::resolve(sources)?;
        let run: RunSettings = read_settings(&table)?;
        run.check()?;
        Algorithm::check(&table)?;
        Ok(Self { acting: ActingSettings::read(&table)?, run, table })
    }

    /// Every key with its value. As a file, it resolves to itself.
    pub fn table(&self) -> &toml::Table {
        &self.table
    }

    pub fn acting(&self) -> &ActingSettings {
        &self.acting
    }

    pub fn algo(&self) -> &str {
        &self.run.algo
    }

    pub fn actors(&self) -> u32 {
        self.run.actors
    }

    pub fn shards(&self) -> usize {
        self.run.shards
    }

    /// For the learner's updates.
    pub fn threads(&self) -> usize {
        NonZero::new(self.run.threads).or(std::thread::available_parallelism().ok()).map_or(1, NonZero::get)
    }

    fn schedule_steps(&self) -> u64 {
        if self.run.schedule_steps > 0 { self.run.schedule_steps } else { self.run.steps }
    }

    /// How far along its schedules the run is at this step, from 0 to 1.
    pub(crate) fn progress(&self, env_steps: u64) -> f64 {
        (env_steps as f64 / self.schedule_steps() as f64).min(1.0)
    }

    pub fn is_lockstep(&self) -> bool {
        self.run.lockstep
    }
}

impl RunSettings {
    fn check(&self) -> Result<(), Invalid> {
        let Self { format, steps, utd, ratio, publish, checkpoint, .. } = *self;
        require!(format == FORMAT, "these settings have format {format}, and this covey reads {FORMAT}; upgrade covey");
        require!(steps > 0 && steps as f64 <= MAX_COUNT, "steps is {steps}; it must be 1 to {MAX_COUNT:e}");
        require!(
            (1e-6..=1e6).contains(&utd),
            "utd is {utd}; it must be 1e-6 to 1e6. To let both sides run freely, set ratio.enforce = false"
        );
        require!(utd * steps as f64 <= MAX_COUNT, "utd {utd} for {steps} steps is over {MAX_COUNT:e} updates");
        require!(self.device == "cpu", "there is no device {:?} in this build; use \"cpu\"", self.device);
        require!(self.threads <= 1024, "threads is {}; it must be at most 1024", self.threads);
        require!((1..=256).contains(&self.actors), "actors is {}; it must be 1 to 256", self.actors);
        require!((1..=1024).contains(&self.shards), "shards is {}; it must be 1 to 1024", self.shards);
        require!(
            ratio.slack_steps > 0,
            "ratio.slack_steps is 0, which would let no actor take a step; it must be at least 1"
        );
        require!(
            ratio.enforce || !self.lockstep,
            "lockstep takes turns by the update-to-data ratio, so it needs ratio.enforce = true"
        );
        require!(
            checkpoint.keep >= 2,
            "checkpoint.keep is {}; it must be at least 2, to have one to fall back on",
            checkpoint.keep
        );
        require!(
            checkpoint.every_seconds > 0.0,
            "checkpoint.every_seconds is {}; it must be above 0",
            checkpoint.every_seconds
        );
        require!(publish.every_updates > 0, "publish.every_updates is 0; it must be at least 1");
        require!(publish.every_seconds > 0.0, "publish.every_seconds is {}; it must be above 0", publish.every_seconds);
        Ok(())
    }
}
