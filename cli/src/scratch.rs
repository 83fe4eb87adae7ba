//! A temporary folder, for the commands that make runs and keep none.

use tempfile::TempDir;

use crate::failure::Failure;

pub fn scratch_folder() -> Result<TempDir, Failure> {
    tempfile::tempdir().map_err(|error| Failure::other(format!("cannot make a scratch folder: {error}")))
}
