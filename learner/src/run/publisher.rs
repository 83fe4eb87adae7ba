//! Handing the newest parameters to any number of actors, each at its own speed.

use std::collections::VecDeque;

use bytes::Bytes;
use covey_actor::ParameterStream;
use covey_proto::{Version, v1};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_stream::wrappers::WatchStream;

const CHUNK_BYTES: usize = 1 << 20;
/// The lag of a version older than this many is reported as that of the oldest.
const REMEMBERED_VERSIONS: usize = 4096;

pub struct Publisher {
    /// The newest version, and its encoded snapshot.
    newest: watch::Sender<(Version, Bytes)>,
    /// The update count at which each recent version was made, newest first.
    made_at: Mutex<VecDeque<u64>>,
}

impl Publisher {
    /// `start` counts the run's learners, from 1.
    pub fn new(first_snapshot: Vec<u8>, start: u32, updates: u64) -> Self {
        Self {
            newest: watch::Sender::new((Version { start, number: 1 }, first_snapshot.into())),
            made_at: Mutex::new([updates].into()),
        }
    }

    pub fn publish(&self, snapshot: Vec<u8>, updates: u64) {
        let mut made_at = self.made_at.lock();
        made_at.push_front(updates);
        made_at.truncate(REMEMBERED_VERSIONS);
        self.newest.send_modify(|(version, bytes)| {
            version.number += 1;
            *bytes = snapshot.into();
        });
    }

    pub fn version(&self) -> Version {
        self.newest.borrow().0
    }

    /// The update count at which a version of this learner's was made.
    pub fn made_at(&self, version: Version) -> Option<u64> {
        let made_at = self.made_at.lock();
        let newest = self.version();
        let age = newest.number.checked_sub(version.number).filter(|_| version.start == newest.start)?;
        made_at.get(age as usize).or(made_at.back()).copied()
    }

    /// Streams the newest snapshot in chunks. Each time that one is through, the newest follows, if it is newer.
    pub fn subscribe(&self) -> ParameterStream {
        let chunks = |(version, bytes): (Version, Bytes)| {
            stream::iter((0..bytes.len()).step_by(CHUNK_BYTES).map(move |offset| {
                Ok(v1::ParameterChunk {
                    version: Some(version),
                    total_bytes: bytes.len() as u64,
                    offset: offset as u64,
                    data: bytes.slice(offset..bytes.len().min(offset + CHUNK_BYTES)),
                })
            }))
        };
        Box::pin(WatchStream::new(self.newest.subscribe()).flat_map(chunks))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_slow_reader_finishes_its_snapshot_and_then_skips_to_the_newest() {
        let publisher = Publisher::new(vec![0; CHUNK_BYTES + 1], 1, 0);
        let mut chunks = publisher
            .subscribe()
            .map(|chunk| chunk.map(|chunk| (chunk.version.unwrap().number, chunk.data.len())).unwrap());
        assert_eq!(chunks.next().await, Some((1, CHUNK_BYTES)));
        for round in 1..=5 {
            publisher.publish(vec![0; 9], 10 * round);
        }
        assert_eq!([chunks.next().await, chunks.next().await], [Some((1, 1)), Some((6, 9))]);
        assert_eq!([3, 6, 7].map(|number| publisher.made_at(Version { start: 1, number })), [Some(20), Some(50), None]);
    }
}
