//! A table's log: every message that it has taken, in files that are deleted once all their steps
//! are evicted. Replaying the messages rebuilds the table exactly.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use covey_disk::{Records, header, record, replace, with_path};
use covey_proto::{ReturnTracker, Segments, v1};
use prost::Message;
use serde::{Deserialize, Serialize};

use super::{FORMAT, SyncPolicy};
use crate::storage::Storage;

/// A file ends when it holds an eighth of the capacity, but stays within these sizes.
const MIN_FILE_BYTES: u64 = 256 << 10;
const MAX_FILE_BYTES: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
pub struct LogHeader {
    /// Each writer and its latest sequence number, so that repeats are known after older files go.
    writers: Vec<(u64, u64)>,
    /// The statistics of all earlier steps. A log that was written without them starts them at its oldest step.
    #[serde(default)]
    returns: Option<ReturnTracker>,
    /// The number of earlier steps that were marked as corrections.
    #[serde(default)]
    corrections: u64,
}

impl LogHeader {
    pub fn of(storage: &Storage) -> Self {
        Self { writers: storage.writers(), returns: Some(storage.returns.clone()), corrections: storage.corrections }
    }
}

pub struct Log {
    folder: PathBuf,
    sync: SyncPolicy,
    /// For each file, how many steps were accepted before it. The last file is being written.
    starts: VecDeque<u64>,
    file: Arc<File>,
    /// Where that file's last whole record ends.
    length: u64,
    /// Whether a failed write may have left part of a record after that.
    is_torn: bool,
    /// Files with records that may not have reached the disk, oldest first.
    unsynced: Vec<Arc<File>>,
}

fn file_at(folder: &Path, start: u64) -> PathBuf {
    folder.join(format!("{start:020}.log"))
}

/// Makes the file that starts after `accepted` steps, and gives it, open for appending, and its length.
fn new_file(folder: &Path, accepted: u64, log_header: &LogHeader) -> io::Result<(Arc<File>, u64)> {
    let path = file_at(folder, accepted);
    let first = header(FORMAT, log_header);
    replace(&path, &[&first])?;
    Ok((open_for_appending(&path)?, first.len() as u64))
}

/// It seeks to the end, because Windows cannot truncate a file that is open in append mode.
fn open_for_appending(path: &Path) -> io::Result<Arc<File>> {
    let mut file = File::options().write(true).open(path).map_err(with_path(path))?;
    file.seek(SeekFrom::End(0)).map_err(with_path(path))?;
    Ok(Arc::new(file))
}

/// For each log file in the folder, the number of steps that were accepted before it, in order.
fn file_starts(folder: &Path) -> io::Result<Vec<u64>> {
    let mut starts = Vec::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        let start = name.to_str().and_then(|name| name.strip_suffix(".log")?.parse::<u64>().ok());
        starts.extend(start.filter(|&start| start < 1 << 47));
    }
    starts.sort_unstable();
    Ok(starts)
}

impl Log {
    /// Starts a log in a new file, after the steps that `storage` has.
    pub fn begin(folder: &Path, sync: SyncPolicy, storage: &Storage) -> io::Result<Self> {
        let accepted = storage.stats().accepted;
        let (file, length) = new_file(folder, accepted, &LogHeader::of(storage))?;
        Ok(Self::with_file(folder, sync, accepted, file, length))
    }

    fn with_file(folder: &Path, sync: SyncPolicy, start: u64, file: Arc<File>, length: u64) -> Self {
        Self {
            folder: folder.to_owned(),
            sync,
            starts: [start].into(),
            file,
            length,
            is_torn: false,
            unsynced: Vec::new(),
        }
    }

    /// Fills an empty `storage`. Damage costs the rest of that one file, with a warning.
    pub fn replay(folder: &Path, sync: SyncPolicy, storage: &mut Storage) -> io::Result<Self> {
        let starts = file_starts(folder).map_err(with_path(folder))?;

        let mut sound_length = None;
        for &start in &starts {
            let path = file_at(folder, start);
            storage.skip_to(start);
            let mut records = Records::open(&path).map_err(with_path(&path))?;
            sound_length = match replay_file(&mut records, storage) {
                Ok(()) => Some(records.position()),
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    tracing::warn!(
                        "{path:?} is unreadable from byte {} on, and that part is left out: {error}",
                        records.position()
                    );
                    None
                }
                Err(error) => return Err(with_path(&path)(error)),
            };
        }
        let mut log = match (starts.last(), sound_length) {
            (Some(&start), Some(length)) => {
                Self::with_file(folder, sync, start, open_for_appending(&file_at(folder, start))?, length)
            }
            // Nothing is ever appended after damage.
            _ => Self::begin(folder, sync, storage)?,
        };
        let current = log.starts[0];
        log.starts = starts.into_iter().filter(|&start| start < current).chain([current]).collect();
        Ok(log)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Whether the current file is full, given the table's state.
    pub fn is_due_to_rotate(&self, stats: &v1::TableStats) -> bool {
        let steps = stats.accepted - self.starts.back().unwrap_or(&0);
        let has_enough_steps = self.length >= MIN_FILE_BYTES && steps >= stats.capacity / 8;
        steps > 0 && (self.length >= MAX_FILE_BYTES || has_enough_steps)
    }

    /// Starts a new file, and deletes those whose steps have all been evicted.
    pub fn rotate(&mut self, stats: &v1::TableStats, log_header: &LogHeader) -> io::Result<()> {
        self.truncate_torn_record()?;

        (self.file, self.length) = new_file(&self.folder, stats.accepted, log_header)?;
        self.starts.push_back(stats.accepted);
        while self.starts.get(1).is_some_and(|&next| next + stats.capacity <= stats.accepted) {
            let path = file_at(&self.folder, self.starts[0]);
            fs::remove_file(&path).map_err(with_path(&path))?;
            self.starts.pop_front();
        }
        // A deleted file keeps its space for as long as it is held open.
        self.unsynced.drain(..self.unsynced.len().saturating_sub(self.starts.len() - 1));
        Ok(())
    }

    /// Logs a message. If this fails, the log is as it was.
    pub fn append(&mut self, message: &v1::WriteRequest) -> io::Result<()> {
        self.truncate_torn_record()?;
        let bytes = record(|bytes| {
            bytes.reserve(message.encoded_len());
            message.encode(bytes).expect("a Vec has room");
        });
        if let Err(error) = self.write_record(&bytes) {
            self.is_torn = true;
            let _ = self.truncate_torn_record();
            return Err(with_path(&self.folder)(error));
        }
        self.length += bytes.len() as u64;
        if !self.unsynced.last().is_some_and(|last| Arc::ptr_eq(last, &self.file)) {
            self.unsynced.push(self.file.clone());
        }
        Ok(())
    }

    /// The files that have grown since the last call, to be synced without holding the log.
    pub fn take_unsynced(&mut self) -> Vec<Arc<File>> {
        std::mem::take(&mut self.unsynced)
    }

    fn write_record(&self, bytes: &[u8]) -> io::Result<()> {
        (&*self.file).write_all(bytes)?;
        if self.sync == SyncPolicy::Always {
            self.file.sync_data()?;
        }
        Ok(())
    }

    fn truncate_torn_record(&mut self) -> io::Result<()> {
        if self.is_torn {
            self.file.set_len(self.length).map_err(with_path(&self.folder))?;
            (&*self.file).seek(SeekFrom::Start(self.length)).map_err(with_path(&self.folder))?;
            self.is_torn = false;
        }
        Ok(())
    }
}

fn replay_file(records: &mut Records<impl io::Read>, storage: &mut Storage) -> io::Result<()> {
    let LogHeader { writers, returns, corrections } = records.header(FORMAT)?;
    storage.corrections = corrections;
    if let Some(returns) = returns {
        storage.returns = returns;
    }
    for (writer, sequence) in writers {
        storage.remember_writer(writer, sequence);
    }
    while !records.is_at_end() {
        let message = v1::WriteRequest::decode(Bytes::from(records.read()?))?;
        let segments = Segments::check(&storage.spec().schema, &message.segments.unwrap_or_default())
            .map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
        storage.write(message.writer, message.sequence, &segments);
    }
    Ok(())
}
