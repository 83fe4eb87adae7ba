//! The limit on what one file may unpack to, so that a damaged size is refused before memory is taken for it.

use std::cell::Cell;
use std::io::Read;

use covey_proto::{Invalid, require};

use crate::progress::Counter;

const MAX_BYTES: u64 = 256 << 30;
/// Deflate packs at most 1,032 to 1, and Parquet packs a column that never changes further.
const MAX_RATIO: u64 = 10_000;
/// A file may unpack to this much, however small it is.
const MIN_BYTES: u64 = 256 << 20;
const PIECE_BYTES: u64 = 16 << 20;

pub struct Budget<'a> {
    limit: u64,
    spent: Cell<u64>,
    unpacked: &'a Counter,
}

impl<'a> Budget<'a> {
    /// What is spent is also added to `unpacked`.
    pub fn for_file(file_bytes: u64, unpacked: &'a Counter) -> Self {
        let limit = file_bytes.saturating_mul(MAX_RATIO).clamp(MIN_BYTES, MAX_BYTES);
        Self { limit, spent: Cell::new(0), unpacked }
    }

    /// Checks that there is room for `bytes` more, without taking it.
    pub fn check(&self, bytes: usize) -> Result<(), Invalid> {
        require!(
            bytes as u64 <= self.limit - self.spent.get(),
            "it would unpack to over {} MiB, the limit for a file of its size; if it is not damaged, split it",
            self.limit >> 20
        );
        Ok(())
    }

    pub fn spend(&self, bytes: usize) -> Result<(), Invalid> {
        self.check(bytes)?;
        self.spent.set(self.spent.get() + bytes as u64);
        self.unpacked.add(bytes as u64);
        Ok(())
    }

    /// Appends all that `source` gives. It is counted a piece at a time.
    pub fn read_to_end(&self, mut source: impl Read, bytes: &mut Vec<u8>) -> Result<(), Invalid> {
        loop {
            match (&mut source).take(PIECE_BYTES).read_to_end(bytes).map_err(|error| Invalid(error.to_string()))? {
                0 => return Ok(()),
                length => self.spend(length)?,
            }
        }
    }
}
