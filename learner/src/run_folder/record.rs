//! `run.json`, which holds the run's id and the numbers that it has used up.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use covey_disk::{replace, with_path};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::run_folder::RECORD_FILE;

/// The numbers that must never be used twice. Each is written before it is used, not at the next checkpoint.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RunRecord {
    format: u32,
    /// The run's id, which is also its table's name.
    pub run: String,
    /// How many times a learner has started. It is 0 until the first checkpoint is written.
    pub starts: u32,
    /// How many actor numbers have been given out.
    pub actors: u32,
}

impl RunRecord {
    const FORMAT: u32 = 1;

    pub fn new() -> Self {
        Self { format: Self::FORMAT, run: format!("{:016x}", rand::random::<u64>()), starts: 0, actors: 0 }
    }

    /// Returns `None` if the folder has no record.
    pub fn read(folder: &Path) -> io::Result<Option<Self>> {
        let path = folder.join(RECORD_FILE);
        match Self::read_file(&path) {
            Ok(record) => Ok(Some(record)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(with_path(&path)(error)),
        }
    }

    fn read_file(path: &Path) -> io::Result<Self> {
        let record: Self = serde_json::from_slice(&fs::read(path)?)?;
        if record.format != Self::FORMAT {
            return Err(io::Error::other(format!(
                "its format is {}, and this covey reads {}; upgrade covey",
                record.format,
                Self::FORMAT
            )));
        }
        Ok(record)
    }

    pub(super) fn write(&self, folder: &Path) -> io::Result<()> {
        replace(&folder.join(RECORD_FILE), &[format!("{}\n", json!(self)).as_bytes()])
    }
}
