//! `run.json`, which holds the run's id and the numbers that it has used up.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use covey_disk::{replace, with_path};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::run_folder::RECORD_FILE;

/// What must never be used twice, and so is written before it is used, not at the next checkpoint.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RunRecord {
    format: u32,
    /// The run's id, which is also its table's name.
    pub run: String,
    /// Of the learner. It is 0 until the first checkpoint is written.
    pub starts: u32,
    /// Actor numbers that have been given out.
    pub actors: u32,
}

impl RunRecord {
    const FORMAT: u32 = 1;

    pub fn new() -> Self {
        Self { format: Self::FORMAT, run: format!("{:016x}", rand::random::<u64>()), starts: 0, actors: 0 }
    }

    pub fn read(folder: &Path) -> io::Result<Option<Self>> {
        let path = folder.join(RECORD_FILE);
        let read = || match serde_json::from_slice::<Self>(&fs::read(&path)?)? {
            record if record.format == Self::FORMAT => Ok(record),
            record => Err(io::Error::other(format!(
                "its format is {}, and this covey reads {}; upgrade covey",
                record.format,
                Self::FORMAT
            ))),
        };
        match read() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some).map_err(with_path(&path)),
        }
    }

    pub(super) fn write(&self, folder: &Path) -> io::Result<()> {
        replace(&folder.join(RECORD_FILE), &[format!("{}\n", json!(self)).as_bytes()])
    }
}
