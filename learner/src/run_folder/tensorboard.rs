//! The lines of `metrics.jsonl` again, as a TensorBoard event file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use covey_disk::with_path;
use prost::Message;
use serde_json::Value;

const PREFIX: &str = "events.out.tfevents.";
const SUFFIX: &str = ".covey";

/// This and the next two are the parts of TensorFlow's `event.proto` and `summary.proto` that scalars need.
#[derive(Message)]
struct Event {
    #[prost(double, tag = "1")]
    wall_time: f64,
    #[prost(int64, tag = "2")]
    step: i64,
    #[prost(string, optional, tag = "3")]
    file_version: Option<String>,
    #[prost(message, optional, tag = "5")]
    summary: Option<Scalars>,
}

#[derive(Message)]
struct Scalars {
    #[prost(message, repeated, tag = "1")]
    values: Vec<Scalar>,
}

#[derive(Message)]
struct Scalar {
    #[prost(string, tag = "1")]
    tag: String,
    #[prost(float, optional, tag = "2")]
    value: Option<f32>,
}

pub struct EventFile {
    path: PathBuf,
    file: File,
    /// The Unix time at which the run would have begun, had it never been stopped.
    origin: f64,
    /// The key, in a line of metrics, whose value is TensorBoard's step.
    step_key: &'static str,
}

impl EventFile {
    /// The new file replaces the run's earlier one, so that TensorBoard never shows updates that a resume has undone.
    pub fn create(folder: &Path, seconds_so_far: f64, is_offline: bool) -> io::Result<Self> {
        for entry in fs::read_dir(folder).map_err(with_path(folder))?.flatten() {
            if entry.file_name().to_str().is_some_and(|name| name.starts_with(PREFIX) && name.ends_with(SUFFIX)) {
                fs::remove_file(entry.path()).map_err(with_path(&entry.path()))?;
            }
        }
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        let path = folder.join(format!("{PREFIX}{now:.3}{SUFFIX}"));
        let file = File::create(&path).map_err(with_path(&path))?;
        let origin = now - seconds_so_far;
        let step_key = if is_offline { "updates" } else { "env_steps" };
        let mut events = Self { path, file, origin, step_key };
        events.write(&Event { wall_time: origin, file_version: Some("brain.Event:2".into()), ..Event::default() })?;
        Ok(events)
    }

    pub fn append(&mut self, line: &Value) -> io::Result<()> {
        let kind = line["kind"].as_str().unwrap_or_default();
        let measured = line
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(name, _)| ![self.step_key, "seconds"].contains(&name.as_str()));
        let values = measured.filter_map(|(name, value)| {
            Some(Scalar { tag: format!("{kind}/{name}"), value: Some(value.as_f64()? as f32) })
        });
        self.write(&Event {
            wall_time: self.origin + line["seconds"].as_f64().unwrap_or_default(),
            step: line[self.step_key].as_i64().unwrap_or_default(),
            file_version: None,
            summary: Some(Scalars { values: values.collect() }),
        })
    }

    /// Writes a TFRecord: the length and then the message, each followed by its masked CRC-32C.
    fn write(&mut self, event: &Event) -> io::Result<()> {
        let checksum = |bytes: &[u8]| crc32c::crc32c(bytes).rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes();
        let message = event.encode_to_vec();
        let length = (message.len() as u64).to_le_bytes();
        let record = [&length[..], &checksum(&length), &message, &checksum(&message)].concat();
        self.file.write_all(&record).map_err(with_path(&self.path))
    }
}
