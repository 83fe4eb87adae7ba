//! The files of a run. `docs/formats.md` describes them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use covey_actor::PolicyFile;
use covey_agents::Snapshot;
use covey_proto::{Invalid, require};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};

use crate::run::Run;
use crate::{LearnerError, Settings};

pub const POLICY_FILE: &str = "policy.safetensors";
const CONFIG_FILE: &str = "config.toml";
const METRICS_FILE: &str = "metrics.jsonl";
const SUMMARY_FILE: &str = "summary.json";
const CHECKPOINTS: &str = "checkpoints";
const RUN_FILES: [&str; 5] = [CONFIG_FILE, METRICS_FILE, POLICY_FILE, SUMMARY_FILE, CHECKPOINTS];

/// Where a new run is to go.
#[derive(Debug, Clone)]
pub struct Destination {
    pub path: PathBuf,
    /// Replace a run that is there already. Other files in the folder are always left alone.
    pub overwrite: bool,
}

impl Destination {
    pub(crate) fn check(&self) -> Result<(), Invalid> {
        let path = &self.path;
        require!(!path.as_os_str().is_empty(), "the run folder's name is empty");
        require!(!path.exists() || path.is_dir(), "{path:?} is a file; --out needs a folder");
        let found =
            RUN_FILES.iter().find(|name| path.join(name).symlink_metadata().is_ok()).filter(|_| !self.overwrite);
        require!(
            found.is_none(),
            "{path:?} already holds a run (it has {}); choose another --out, or pass --overwrite",
            found.unwrap_or(&"")
        );
        Ok(())
    }
}

/// `summary.json`.
#[derive(Debug, Clone, Serialize)]
pub struct Summary {
    pub format: u32,
    pub algo: String,
    pub env: String,
    pub seed: u64,
    pub env_steps: u64,
    /// Batches learned from.
    pub updates: u64,
    /// From the start of the first update to the end of the last.
    pub train_seconds: f64,
    /// Of the final policy.
    pub eval_return_mean: f64,
    pub eval_return_std: f64,
    pub eval_episodes: usize,
    /// In updates.
    pub policy_lag_mean: Option<f64>,
    /// Steps, for each shard.
    pub replay_stored: Vec<u64>,
    pub replay_evicted: Vec<u64>,
}

impl Summary {
    pub(crate) const FORMAT: u32 = 1;
}

pub struct RunFolder {
    path: PathBuf,
    metrics: Mutex<File>,
    started: Instant,
}

impl RunFolder {
    pub fn create(destination: &Destination, settings: &Settings) -> Result<Self, LearnerError> {
        destination.check()?;
        let path = &destination.path;
        for old in RUN_FILES.iter().map(|name| path.join(name)).filter(|old| old.symlink_metadata().is_ok()) {
            if old.is_dir() { fs::remove_dir_all(&old) } else { fs::remove_file(&old) }.map_err(failed(&old))?;
        }
        fs::create_dir_all(path).map_err(failed(path))?;
        // Of two learners that race for the folder, only one can make this file.
        let metrics = File::create_new(path.join(METRICS_FILE)).map_err(failed(&path.join(METRICS_FILE)))?;
        fs::create_dir(path.join(CHECKPOINTS)).map_err(failed(&path.join(CHECKPOINTS)))?;
        write_whole(&path.join(CONFIG_FILE), settings.table().to_string().as_bytes())?;
        Ok(Self { path: path.clone(), metrics: Mutex::new(metrics), started: Instant::now() })
    }

    pub fn append_metrics(
        &self,
        kind: &str,
        env_steps: u64,
        updates: u64,
        values: impl IntoIterator<Item = (&'static str, Value)>,
    ) -> Result<(), LearnerError> {
        let seconds = self.started.elapsed().as_millis() as f64 / 1000.0;
        let mut line = json!({ "kind": kind, "env_steps": env_steps, "updates": updates, "seconds": seconds });
        values.into_iter().for_each(|(name, value)| line[name] = value);
        self.metrics.lock().write_all(format!("{line}\n").as_bytes()).map_err(failed(&self.path.join(METRICS_FILE)))
    }

    pub fn save_policy(&self, run: &Run, weights: Snapshot, updates: u64) -> Result<(), LearnerError> {
        let file =
            PolicyFile { settings: run.settings.table().clone(), schema: run.table.spec().schema.clone(), weights };
        write_whole(&self.path.join(POLICY_FILE), &file.encode().map_err(LearnerError::diverged(updates))?)
    }

    /// Brings the policy file up to date, and keeps a copy named for the step.
    pub fn save_checkpoint(
        &self,
        run: &Run,
        weights: Snapshot,
        env_steps: u64,
        updates: u64,
    ) -> Result<(), LearnerError> {
        self.save_policy(run, weights, updates)?;
        let policy = self.path.join(POLICY_FILE);
        let bytes = fs::read(&policy).map_err(failed(&policy))?;
        write_whole(&self.path.join(CHECKPOINTS).join(format!("policy-{env_steps}.safetensors")), &bytes)
    }

    pub fn save_summary(&self, summary: &Summary) -> Result<(), LearnerError> {
        write_whole(&self.path.join(SUMMARY_FILE), format!("{:#}\n", json!(summary)).as_bytes())
    }
}

/// A reader sees the old file or the new one, never part of either.
fn write_whole(path: &Path, bytes: &[u8]) -> Result<(), LearnerError> {
    let partial = path.with_extension("partial");
    let write = || {
        let mut file = File::create(&partial)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&partial, path)
    };
    write().inspect_err(|_| drop(fs::remove_file(&partial))).map_err(failed(path))
}

fn failed(path: &Path) -> impl FnOnce(io::Error) -> LearnerError {
    let path = path.to_owned();
    |cause| LearnerError::Io { path, cause }
}
