//! The folder of a run in progress, which the learner keeps locked and writes to.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use covey_disk::{FolderLock, replace, with_path};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::run_folder::checkpoint::Progress;
use crate::run_folder::record::RunRecord;
use crate::run_folder::summary::Summary;
use crate::run_folder::tensorboard::EventFile;
use crate::run_folder::{CHECKPOINTS_FOLDER, CONFIG_FILE, METRICS_FILE, RUN_FILES, SUMMARY_FILE};
use crate::settings::Settings;

pub struct RunFolder {
    path: PathBuf,
    record: Mutex<RunRecord>,
    metrics: Mutex<File>,
    events: Mutex<EventFile>,
    opened: Instant,
    /// The seconds that the run had lasted when this process opened the folder.
    earlier_seconds: f64,
    _lock: FolderLock,
}

impl RunFolder {
    /// Makes the folder ready for a new run or, given where a checkpoint stood, to go on from there.
    pub fn open(
        path: &Path,
        lock: FolderLock,
        record: RunRecord,
        settings: &Settings,
        resumed: Option<&Progress>,
    ) -> io::Result<Self> {
        record.write(path)?;
        let outdated = if resumed.is_some() { &[SUMMARY_FILE] } else { &RUN_FILES[..RUN_FILES.len() - 1] };
        for name in outdated {
            remove_if_present(&path.join(name))?;
        }
        fs::create_dir_all(path.join(CHECKPOINTS_FOLDER)).map_err(with_path(path))?;
        replace(&path.join(CONFIG_FILE), &[settings.table().to_string().as_bytes()])?;

        let updates = resumed.map_or(0, |progress| progress.updates);
        let earlier_seconds = resumed.map_or(0.0, |progress| progress.seconds);
        let metrics_path = path.join(METRICS_FILE);
        let earlier_lines =
            if metrics_path.exists() { fs::read(&metrics_path).map_err(with_path(&metrics_path))? } else { Vec::new() };
        let mut events = EventFile::create(path, earlier_seconds, settings.is_offline())?;

        // Lines about updates that the checkpoint lacks would come twice, once those are made again.
        let mut kept_lines = Vec::new();
        for text in earlier_lines.split_inclusive(|&byte| byte == b'\n').filter(|text| text.ends_with(b"\n")) {
            if let Ok(line) = serde_json::from_slice::<Value>(text)
                && line["updates"].as_u64() <= Some(updates)
            {
                events.append(&line)?;
                kept_lines.extend(text);
            }
        }
        replace(&metrics_path, &[&kept_lines])?;
        let metrics = File::options().append(true).open(&metrics_path).map_err(with_path(&metrics_path))?;
        Ok(Self {
            path: path.to_owned(),
            record: Mutex::new(record),
            metrics: Mutex::new(metrics),
            events: Mutex::new(events),
            opened: Instant::now(),
            earlier_seconds,
            _lock: lock,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The seconds that the run has lasted, over all its learners.
    pub fn seconds(&self) -> f64 {
        self.earlier_seconds + self.opened.elapsed().as_secs_f64()
    }

    /// Writes the changed record, and gives what `change` returned.
    pub fn update_record<T>(&self, change: impl FnOnce(&mut RunRecord) -> T) -> io::Result<T> {
        let mut record = self.record.lock();
        let result = change(&mut record);
        record.write(&self.path)?;
        Ok(result)
    }

    /// Adds a line to `metrics.jsonl`, and the same values to the TensorBoard file.
    pub fn append_metrics<'a>(
        &self,
        kind: &str,
        env_steps: u64,
        updates: u64,
        values: impl IntoIterator<Item = (&'a str, Value)>,
    ) -> io::Result<()> {
        let seconds = (self.seconds() * 1000.0).round() / 1000.0;
        let mut line = json!({ "kind": kind, "env_steps": env_steps, "updates": updates, "seconds": seconds });
        for (name, value) in values {
            line[name] = value;
        }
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

fn remove_if_present(path: &Path) -> io::Result<()> {
    if path.symlink_metadata().is_err() {
        return Ok(());
    }
    let removed = if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    removed.map_err(with_path(path))
}
