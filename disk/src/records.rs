//! A file as a sequence of records: a u64 length, a CRC-32 of the length and the payload, and the
//! payload, all little-endian. The first record is a header: [format, value] in CBOR.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

const PREFIX_BYTES: usize = 12;

fn checksum(payload: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&(payload.len() as u64).to_le_bytes());
    hasher.update(payload);
    hasher.finalize().to_le_bytes()
}

/// A record whose payload is what `fill` appends.
pub fn record(fill: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = vec![0; PREFIX_BYTES];
    fill(&mut bytes);
    let (prefix, payload) = bytes.split_at_mut(PREFIX_BYTES);
    prefix[..8].copy_from_slice(&(payload.len() as u64).to_le_bytes());
    prefix[8..].copy_from_slice(&checksum(payload));
    bytes
}

/// A file's first record.
pub fn header(format: u32, value: &impl Serialize) -> Vec<u8> {
    record(|bytes| ciborium::into_writer(&(format, value), bytes).expect("plain data can be written to memory"))
}

/// Reads records in order. Damage is `InvalidData`, and a newer format is `Unsupported`.
pub struct Records<R> {
    source: R,
    position: u64,
    length: u64,
}

impl Records<BufReader<File>> {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self { length: file.metadata()?.len(), source: BufReader::new(file), position: 0 })
    }
}

impl<R: Read> Records<R> {
    /// Where the last sound record ended.
    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn is_at_end(&self) -> bool {
        self.position == self.length
    }

    /// Reads the first record, whose format must be this one.
    pub fn header<T: DeserializeOwned>(&mut self, format: u32) -> io::Result<T> {
        let (stored_format, value): (u32, ciborium::Value) =
            ciborium::from_reader(&self.read()?[..]).map_err(damaged)?;
        if stored_format != format {
            return Err(io::Error::new(
                ErrorKind::Unsupported,
                format!("its format is {stored_format}, and this covey reads {format}; upgrade covey"),
            ));
        }
        value.deserialized().map_err(damaged)
    }

    /// Reads the next record's payload. It never allocates more than the file holds.
    pub fn read(&mut self) -> io::Result<Vec<u8>> {
        let torn = || damaged("it ends in the middle of a record");
        let room = (self.length - self.position).checked_sub(PREFIX_BYTES as u64).ok_or_else(torn)?;
        let mut length = [0; 8];
        let mut expected_checksum = [0; 4];
        self.source.read_exact(&mut length)?;
        self.source.read_exact(&mut expected_checksum)?;
        let length = u64::from_le_bytes(length);
        if length > room {
            return Err(torn());
        }
        let mut payload = vec![0; length as usize];
        self.source.read_exact(&mut payload)?;
        if checksum(&payload) != expected_checksum {
            return Err(damaged("a record does not match its checksum"));
        }
        self.position += PREFIX_BYTES as u64 + length;
        Ok(payload)
    }
}

fn damaged(cause: impl std::fmt::Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.to_string())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn read_all(bytes: &[u8], format: u32) -> io::Result<(String, Vec<u8>)> {
        let mut records = Records { source: bytes, position: 0, length: bytes.len() as u64 };
        Ok((records.header(format)?, records.read()?))
    }

    fn file() -> Vec<u8> {
        [header(1, &"title"), record(|bytes| bytes.extend([1, 2, 3]))].concat()
    }

    #[test]
    fn a_file_reads_back_only_whole_and_only_in_its_own_format() {
        assert_eq!(read_all(&file(), 1).unwrap(), ("title".into(), vec![1, 2, 3]));
        assert_eq!(read_all(&file(), 2).unwrap_err().kind(), ErrorKind::Unsupported);
        assert!(
            (0..file().len())
                .all(|length| read_all(&file()[..length], 1).unwrap_err().kind() == ErrorKind::InvalidData)
        );
        assert!(read_all(&[0; 64], 1).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 5000, rng_seed: RngSeed::Fixed(0), ..Default::default() })]

        #[test]
        fn any_changed_byte_is_noticed(at in 0..file().len(), change in 1..=255u8) {
            let mut bytes = file();
            bytes[at] ^= change;
            prop_assert_eq!(read_all(&bytes, 1).unwrap_err().kind(), ErrorKind::InvalidData);
        }
    }
}
