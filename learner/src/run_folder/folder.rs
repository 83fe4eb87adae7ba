//! The folder of a run in progress, which the learner keeps locked and writes to.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use covey_disk::{FolderLock, replace, with_path};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::run_folder::checkpoint::Position;
use crate::run_folder::record::RunRecord;
use crate::run_folder::summary::Summary;
use crate::run_folder::tensorboard::EventFile;
use crate::run_folder::{CHECKPOINTS, CONFIG_FILE, METRICS_FILE, RUN_FILES, SUMMARY_FILE};
use crate::settings::Settings;

pub struct RunFolder {
    path: PathBuf,
    record: Mutex<RunRecord>,
    metrics: Mutex<File>,
    events: Mutex<EventFile>,
    /// The run's clock stood at `seconds` when this process opened it.
    opened: Instant,
    seconds: f64,
    _lock: FolderLock,
}

impl RunFolder {
    /// Makes the folder ready for a new run or, given where a checkpoint stood, to go on from there.
    pub fn open(
        path: &Path,
        lock: FolderLock,
        record: RunRecord,
        settings: &Settings,
        resumed: Option<&Position>,
    ) -> io::Result<Self> {
        record.write(path)?;
        let outdated = if resumed.is_some() { &[SUMMARY_FILE] } else { &RUN_FILES[..RUN_FILES.len() - 1] };
        for old in outdated.iter().map(|name| path.join(name)).filter(|old| old.symlink_metadata().is_ok()) {
            if old.is_dir() { fs::remove_dir_all(&old) } else { fs::remove_file(&old) }.map_err(with_path(&old))?;
        }
        fs::create_dir_all(path.join(CHECKPOINTS)).map_err(with_path(path))?;
        replace(&path.join(CONFIG_FILE), &[settings.table().to_string().as_bytes()])?;

        // Lines about updates that the checkpoint lacks would come twice, once those are made again.
        let metrics = path.join(METRICS_FILE);
        let (updates, seconds) = resumed.map_or((0, 0.0), |position| (position.updates, position.seconds));
        let earlier = if metrics.exists() { fs::read(&metrics).map_err(with_path(&metrics))? } else { Vec::new() };
        let mut kept = Vec::new();
        let mut events = EventFile::create(path, seconds, settings.is_offline())?;
        for text in earlier.split_inclusive(|&byte| byte == b'\n').filter(|text| text.ends_with(b"\n")) {
            if let Ok(line) = serde_json::from_slice::<Value>(text)
                && line["updates"].as_u64() <= Some(updates)
            {
                events.append(&line)?;
                kept.extend(text);
            }
        }
        replace(&metrics, &[&kept])?;
        let metrics = File::options().append(true).open(&metrics).map_err(with_path(&metrics))?;
        Ok(Self {
            path: path.to_owned(),
            record: Mutex::new(record),
            metrics: Mutex::new(metrics),
            events: Mutex::new(events),
            opened: Instant::now(),
            seconds,
            _lock: lock,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn seconds(&self) -> f64 {
        self.seconds + self.opened.elapsed().as_secs_f64()
    }

    /// Writes the changed record, and gives what `change` returned.
    pub fn update_record<T>(&self, change: impl FnOnce(&mut RunRecord) -> T) -> io::Result<T> {
        let mut record = self.record.lock();
        let result = change(&mut record);
        record.write(&self.path).map(|()| result)
    }

    pub fn append_metrics<'a>(
        &self,
        kind: &str,
        env_steps: u64,
        updates: u64,
        values: impl IntoIterator<Item = (&'a str, Value)>,
    ) -> io::Result<()> {
        let seconds = (self.seconds() * 1000.0).round() / 1000.0;
        let mut line = json!({ "kind": kind, "env_steps": env_steps, "updates": updates, "seconds": seconds });
        values.into_iter().for_each(|(name, value)| line[name] = value);
        self.metrics
            .lock()
            .write_all(format!("{line}\n").as_bytes())
            .map_err(with_path(&self.path.join(METRICS_FILE)))?;
        self.events.lock().append(&line)
    }

    pub fn save_summary(&self, summary: &Summary) -> io::Result<()> {
        replace(&self.path.join(SUMMARY_FILE), &[format!("{:#}\n", json!(summary)).as_bytes()])
    }
}
