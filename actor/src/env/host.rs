//! The requests that a Python worker answers for the copies that it hosts. `python/covey_worker/serve.py` is the other end.
//!
//! Asking and waiting are separate, so that several hosts can work at once.

use std::path::Path;
use std::time::Duration;

use covey_proto::{Ending, Schema, v1};
use serde::Deserialize;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::worker::Worker;
use super::{Absence, EnvError, EnvTraits, Observation, Outcome, Step};
use crate::settings::ActingSettings;

/// Importing or making a simulator can take far longer than a step.
const MIN_START_TIMEOUT: Duration = Duration::from_secs(60);

// A request starts with one of these operations.
const RESET: u32 = 0;
const STEP: u32 = 1;
const REWARD: u32 = 2;
const FINISH: u32 = 3;
const INFO: u32 = 4;
const GLOBAL_GENERATORS: u32 = 5;

const NO_SEED: i64 = -1;

// These are the bits of the byte that starts each copy's reply to a step.
const TERMINATED: u8 = 1;
const TRUNCATED: u8 = 2;
const LOST_LIFE: u8 = 4;
const IS_JUDGED: u8 = 8;
const SUCCEEDED: u8 = 16;
const NO_STEP: u8 = 32;
const BEGAN: u8 = 64;
const HAS_INFO: u8 = 128;
const MAY_YET_JOIN: u8 = NO_STEP | TRUNCATED;
const OUT_OF_THIS_GAME: u8 = NO_STEP | TERMINATED;

#[derive(Deserialize)]
pub struct Description {
    pub schema: Schema,
    pub time_limit: Option<u64>,
    pub traits: EnvTraits,
}

pub struct Host {
    env: String,
    worker: Worker,
    timeout: Duration,
    /// Whether the worker has numbers from `info` that have not been taken.
    has_info: bool,
}

impl Host {
    /// Starts a worker, which makes its first copy. [`Self::describe`] must follow. No two workers of a run have the
    /// same `identity`, which seeds the global generators while copies are made.
    pub fn launch(
        settings: &ActingSettings,
        video: Option<&Path>,
        identity: [u64; 3],
        stop: &CancellationToken,
    ) -> Result<Self, EnvError> {
        let entries = [
            ("id", json!(settings.env).to_string()),
            ("kwargs", python_json(&settings.env_kwargs.clone().into())),
            ("wrappers", python_json(&settings.wrappers.clone().into())),
            ("max_episode_steps", settings.max_episode_steps.to_string()),
            ("atari", settings.detected.atari.to_string()),
            ("action_bounds", python_json(&settings.action_bounds.clone().into())),
            ("masks", json!((!settings.looks_for_masks).then_some(settings.detected.action_mask)).to_string()),
            ("seed", settings.seed.to_string()),
            ("identity", json!(identity).to_string()),
            ("video", json!(video.map(Path::to_string_lossy)).to_string()),
        ];
        let request = entries.map(|(key, value)| format!("{key:?}: {value}")).join(", ");
        let mut worker = Worker::start(settings, stop)?;
        worker.send(format!("{{{request}}}").into_bytes());
        Ok(Self { env: settings.env_label().to_owned(), worker, timeout: settings.env_timeout(), has_info: false })
    }

    pub fn describe(&mut self) -> Result<Description, EnvError> {
        let description = self.worker.receive("starting", self.timeout.max(MIN_START_TIMEOUT))?;
        let unsupported = |error| EnvError::bad_setting(&self.env, format!("its spaces are not supported: {error}"));
        serde_json::from_slice(&description).map_err(unsupported)
    }

    pub fn ask_to_reset(&mut self, copies: &[(usize, Option<u32>)]) {
        let seeds: Vec<u8> =
            copies.iter().flat_map(|(_, seed)| seed.map_or(NO_SEED, i64::from).to_le_bytes()).collect();
        let copies: Vec<usize> = copies.iter().map(|&(copy, _)| copy).collect();
        self.ask(RESET, &copies, &seeds);
    }

    /// `makes_copies` says that some of the copies are new.
    pub fn await_reset(
        &mut self,
        schema: &Schema,
        count: usize,
        makes_copies: bool,
    ) -> Result<Vec<Observation>, EnvError> {
        let timeout = if makes_copies { self.timeout.max(MIN_START_TIMEOUT) } else { self.timeout };
        let bytes = self.worker.receive("reset()", timeout)?;
        let mut reply = Reply { env: &self.env, method: "reset()", rest: &bytes };
        (0..count).map(|_| reply.live_observation(schema)).collect()
    }

    pub fn ask_to_step(&mut self, copies: &[usize], actions: &[u8]) {
        self.ask(STEP, copies, actions);
    }

    pub fn await_step(&mut self, schema: &Schema, count: usize) -> Result<Vec<Step>, EnvError> {
        let bytes = self.worker.receive("step()", self.timeout)?;
        let mut reply = Reply { env: &self.env, method: "step()", rest: &bytes };
        let mut steps = Vec::with_capacity(count);
        for _ in 0..count {
            let flags = reply.take(1)?[0];
            self.has_info |= flags & HAS_INFO != 0;
            let outcome = (flags & NO_STEP == 0).then(|| reply.outcome(schema, flags)).transpose()?;
            let next_episode = (flags & BEGAN != 0).then(|| reply.live_observation(schema)).transpose()?;
            let absence = match flags {
                MAY_YET_JOIN => Some(Absence::MayYetJoin),
                OUT_OF_THIS_GAME => Some(Absence::OutOfThisGame),
                _ => None,
            };
            steps.push(Step { outcome, next_episode, absence });
        }
        Ok(steps)
    }

    pub fn goal_rewards(&mut self, [achieved, desired]: [&[u8]; 2]) -> Result<Option<Vec<f64>>, EnvError> {
        let method = "compute_reward()";
        let bytes = self.call(method, REWARD, &[achieved, desired].concat())?;
        let mut reply = Reply { env: &self.env, method, rest: &bytes };
        let rewards = (0..bytes.len() / size_of::<f64>()).map(|_| reply.reward()).collect::<Result<Vec<_>, _>>()?;
        Ok((!rewards.is_empty()).then_some(rewards))
    }

    pub fn take_info(&mut self) -> Result<Vec<v1::InfoSum>, EnvError> {
        if !std::mem::take(&mut self.has_info) {
            return Ok(Vec::new());
        }
        let bytes = self.call("reading info", INFO, &[])?;
        let sums: Vec<(String, f64, u64)> = serde_json::from_slice(&bytes)
            .map_err(|error| EnvError::failed(&self.env, format!("its info cannot be read: {error}")))?;
        Ok(sums.into_iter().map(|(key, sum, count)| v1::InfoSum { key, sum, count }).collect())
    }

    /// The state of Python's and NumPy's global generators, in a form that is only good for comparing.
    pub fn global_generators(&mut self) -> Result<Vec<u8>, EnvError> {
        self.call("reading the global generators", GLOBAL_GENERATORS, &[])
    }

    pub fn finish(&mut self) -> Result<(), EnvError> {
        self.call("writing the video", FINISH, &[]).map(drop)
    }

    /// Has the worker begin to close its copies. Dropping the host waits for that.
    pub fn hang_up(&mut self) {
        self.worker.hang_up();
    }

    fn ask(&mut self, operation: u32, copies: &[usize], arguments: &[u8]) {
        let numbers = [operation, copies.len() as u32].into_iter().chain(copies.iter().map(|&copy| copy as u32));
        self.worker.send(numbers.flat_map(u32::to_le_bytes).chain(arguments.iter().copied()).collect());
    }

    fn call(&mut self, name: &str, operation: u32, arguments: &[u8]) -> Result<Vec<u8>, EnvError> {
        self.ask(operation, &[], arguments);
        self.worker.receive(name, self.timeout)
    }
}

/// The part of a worker's answer that has not been read yet.
struct Reply<'a> {
    env: &'a str,
    method: &'a str,
    rest: &'a [u8],
}

impl<'a> Reply<'a> {
    fn failed(&self, what: impl std::fmt::Display) -> EnvError {
        EnvError::failed(self.env, format!("{} returned {what}", self.method))
    }

    fn take(&mut self, bytes: usize) -> Result<&'a [u8], EnvError> {
        self.rest.split_off(..bytes).ok_or_else(|| self.failed("too little data"))
    }

    fn observation(&mut self, schema: &Schema) -> Result<Observation, EnvError> {
        let mut observation = Vec::new();
        for field in schema.observation() {
            let row = self.take(field.row_bytes())?;
            field.check_observed(row).map_err(|error| self.failed(error.0))?;
            observation.push(row.to_vec());
        }
        Ok(observation)
    }

    /// An observation of a state that is not terminal, in which some action must be allowed.
    fn live_observation(&mut self, schema: &Schema) -> Result<Observation, EnvError> {
        let observation = self.observation(schema)?;
        if let Some(mask) = schema.mask() {
            mask.check_live(&observation[mask.field]).map_err(|error| self.failed(error))?;
        }
        Ok(observation)
    }

    fn reward(&mut self) -> Result<f64, EnvError> {
        let reward = f64::from_le_bytes(self.take(size_of::<f64>())?.try_into().expect("that many were taken"));
        if !(reward as f32).is_finite() {
            return Err(self.failed(format!("the reward {reward:?}; it must be a finite float32")));
        }
        Ok(reward)
    }

    fn outcome(&mut self, schema: &Schema, flags: u8) -> Result<Outcome, EnvError> {
        let reward = self.reward()?;
        let observation =
            if flags & TERMINATED != 0 { self.observation(schema)? } else { self.live_observation(schema)? };
        // If both are set, termination wins.
        let ending = if flags & TERMINATED != 0 {
            Ending::Terminated
        } else if flags & TRUNCATED != 0 {
            Ending::Truncated
        } else {
            Ending::Continues
        };
        let succeeded = (flags & IS_JUDGED != 0).then_some(flags & SUCCEEDED != 0);
        Ok(Outcome { observation, reward, ending, lost_life: flags & LOST_LIFE != 0, succeeded })
    }
}

/// Writes JSON as Python reads it, which unlike the standard has infinities.
fn python_json(value: &toml::Value) -> String {
    use toml::Value;
    match value {
        Value::Float(number) if number.is_nan() => "NaN".into(),
        Value::Float(number) if number.is_infinite() => format!("{}Infinity", if *number < 0.0 { "-" } else { "" }),
        Value::Datetime(moment) => format!("\"{moment}\""),
        Value::Array(items) => format!("[{}]", items.iter().map(python_json).collect::<Vec<_>>().join(",")),
        Value::Table(table) => {
            let entries = table.iter().map(|(key, value)| format!("{}:{}", serde_json::json!(key), python_json(value)));
            format!("{{{}}}", entries.collect::<Vec<_>>().join(","))
        }
        plain => serde_json::json!(plain).to_string(),
    }
}
