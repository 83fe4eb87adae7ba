//! Everything that a learner needs to go on, in one checksummed file.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use covey_agents::{AgentState, Snapshot};
use covey_disk::{Records, header, record, replace, with_path};
use covey_proto::{Invalid, ReturnTracker};
use covey_replay::ShardCount;
use serde::{Deserialize, Serialize};

use crate::run_folder::CHECKPOINTS_FOLDER;

const FORMAT: u32 = 1;
const EXTENSION: &str = "checkpoint";

pub struct Checkpoint {
    pub progress: Progress,
    pub agent: AgentState,
}

/// How far the run had come.
#[derive(Default, Serialize, Deserialize)]
pub struct Progress {
    /// The resolved settings, in TOML.
    pub settings: String,
    pub updates: u64,
    #[serde(default)]
    pub waived_updates: u64,
    /// The dataset's steps that have been loaded so far, which are more than the dataset has if a shard lost its part.
    #[serde(default)]
    pub dataset_steps: u64,
    /// The steps of a dataset that is kept in a table of its own. They are not among `dataset_steps`.
    #[serde(default)]
    pub kept_dataset_steps: u64,
    /// In an on-policy run, the steps of all rounds so far.
    #[serde(default)]
    pub learned_steps: u64,
    /// In an on-policy run, the returns of those steps.
    #[serde(default)]
    pub round_returns: ReturnTracker,
    pub train_seconds: f64,
    /// The clock of `metrics.jsonl`.
    pub seconds: f64,
    pub shards: Vec<ShardCount>,
    #[serde(rename = "cut")]
    pub lockstep_state: Option<LockstepState>,
}

/// The actors of a lockstep run, between two turns. With replay as it was then, the run goes on
/// exactly as if it had never stopped.
#[derive(Serialize, Deserialize)]
pub struct LockstepState {
    pub env_steps: u64,
    /// Each actor's encoded state, by its place in the order of turns. An actor that had not begun has none.
    pub actors: BTreeMap<u32, Vec<u8>>,
}

impl Checkpoint {
    /// Returns the file's two records. It refuses weights that are not finite.
    pub fn encode(&self) -> Result<[Vec<u8>; 2], Invalid> {
        let tensors = self.agent.tensors.encode()?;
        Ok([header(FORMAT, &(&self.progress, &self.agent.values)), record(|bytes| bytes.extend(tensors))])
    }

    fn read(path: &Path) -> io::Result<Self> {
        let mut records = Records::open(path)?;
        let (progress, values) = records.header(FORMAT)?;
        let tensors =
            Snapshot::decode(&records.read()?).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
        Ok(Self { progress, agent: AgentState { tensors, values } })
    }

    /// The newest checkpoint that is sound, with a warning for each newer one that is not.
    pub fn newest(folder: &Path) -> io::Result<Option<Self>> {
        for path in oldest_first(folder)?.iter().rev() {
            match Self::read(path) {
                Ok(checkpoint) => return Ok(Some(checkpoint)),
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    tracing::warn!("passing over the damaged checkpoint {path:?}: {error}")
                }
                Err(error) => return Err(with_path(path)(error)),
            }
        }
        Ok(None)
    }
}

/// The agent as the run in `folder` last saved it.
pub fn newest_agent(folder: &Path) -> io::Result<Option<AgentState>> {
    Ok(Checkpoint::newest(&folder.join(CHECKPOINTS_FOLDER))?.map(|checkpoint| checkpoint.agent))
}

/// The agent in one checkpoint's file.
pub fn read_checkpoint(path: &Path) -> io::Result<AgentState> {
    Ok(Checkpoint::read(path).map_err(with_path(path))?.agent)
}

/// Writes an encoded checkpoint, and only then deletes all but the newest `keep`.
/// `start` counts the run's learners, from 1.
pub fn store(folder: &Path, start: u32, updates: u64, [header, tensors]: &[Vec<u8>; 2], keep: usize) -> io::Result<()> {
    // A later start comes first in the order, since it may have gone back to an older checkpoint.
    replace(&folder.join(format!("{start:06}-{updates:016}.{EXTENSION}")), &[header, tensors])?;
    let all = oldest_first(folder)?;
    for old in &all[..all.len().saturating_sub(keep)] {
        std::fs::remove_file(old).map_err(with_path(old))?;
    }
    Ok(())
}

fn oldest_first(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = match std::fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.map_err(with_path(folder))?,
    };
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    // A checkpoint that the user has renamed is theirs to keep.
    let is_numbered = |path: &Path| {
        path.file_stem().and_then(|stem| stem.to_str()?.replacen('-', "", 1).parse::<u128>().ok()).is_some()
    };
    paths.retain(|path| path.extension().is_some_and(|extension| extension == EXTENSION) && is_numbered(path));
    paths.sort();
    Ok(paths)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const STORED: &str = "../tests/fixtures/format-1/meanq/checkpoints/000001-0000000000002000.checkpoint";

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(0), ..Default::default() })]

        /// The checksums are made anew, so the changes reach the decoders. PROPTEST_CASES lengthens it.
        #[test]
        fn a_forged_checkpoint_is_refused_or_well_formed(changes in prop::collection::vec(any::<(bool, usize, u8)>(), 1..4)) {
            let mut records = Records::open(Path::new(STORED)).unwrap();
            let mut payloads = [records.read().unwrap(), records.read().unwrap()];
            for (in_tensors, at, value) in changes {
                // Past its first two thousand bytes the second record holds only floats.
                let payload = &mut payloads[usize::from(in_tensors)];
                let span = if in_tensors { 2000 } else { payload.len() };
                payload[at % span] = value;
            }
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, payloads.map(|payload| record(|bytes| bytes.extend(payload))).concat()).unwrap();
            match Checkpoint::read(file.path()) {
                Ok(Checkpoint { agent, .. }) => {
                    prop_assert!(agent.tensors.tensors.values().all(|(shape, values)| shape.iter().product::<usize>() == values.len()));
                }
                Err(error) => prop_assert!([ErrorKind::InvalidData, ErrorKind::Unsupported].contains(&error.kind())),
            }
        }
    }
}
