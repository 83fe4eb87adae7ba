//! The files of a run, and the code that reads and writes them. `docs/formats.md` describes their formats.

pub mod checkpoint;
pub mod folder;
pub mod record;
pub mod stored_replay;
pub mod summary;
mod tensorboard;

use std::path::Path;

use covey_actor::PolicyFile;
use covey_proto::Invalid;

pub use crate::settings::CONFIG_FILE;

pub const BEST_FILE: &str = "best.safetensors";
pub const POLICY_FILE: &str = "policy.safetensors";
pub const SUMMARY_FILE: &str = "summary.json";
#[doc(hidden)]
pub const CHECKPOINTS_FOLDER: &str = "checkpoints";
pub const REPLAY_FOLDER: &str = "replay";
pub const METRICS_FILE: &str = "metrics.jsonl";
#[doc(hidden)]
pub const RECORD_FILE: &str = "run.json";
/// All that a run may have in its folder. The record must be last, because [`folder::RunFolder::open`] spares the last.
pub const RUN_FILES: [&str; 8] =
    [CONFIG_FILE, METRICS_FILE, POLICY_FILE, BEST_FILE, SUMMARY_FILE, CHECKPOINTS_FOLDER, REPLAY_FOLDER, RECORD_FILE];

pub fn read_policy(path: &Path) -> Result<PolicyFile, Invalid> {
    let unusable = |cause: &dyn std::fmt::Display| Invalid(format!("cannot read the policy in {path:?}: {cause}"));
    PolicyFile::decode(&std::fs::read(path).map_err(|error| unusable(&error))?).map_err(|error| unusable(&error))
}
