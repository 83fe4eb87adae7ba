//! Deciding, before anything is changed, whether a folder gets a new run or resumes its own.

use std::path::{Path, PathBuf};

use covey_disk::FolderLock;
use covey_proto::{Invalid, require};

use crate::error::LearnerError;
use crate::run_folder::checkpoint::Checkpoint;
use crate::run_folder::record::RunRecord;
use crate::run_folder::summary::Summary;
use crate::run_folder::{CHECKPOINTS, RUN_FILES, SUMMARY_FILE};
use crate::settings::Settings;

/// What to do about a run that is in the folder already. Other files there are always left alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Refuse,
    Overwrite,
    /// There must be one.
    Resume,
    ResumeIfAny,
}

pub struct Opening {
    pub(crate) settings: Settings,
    pub(crate) path: PathBuf,
    /// `None` until the folder exists.
    lock: Option<FolderLock>,
    /// Of the run that was there.
    pub(crate) record: Option<RunRecord>,
    /// Present if that run is to be resumed.
    pub(crate) checkpoint: Option<Checkpoint>,
}

impl Opening {
    pub fn new(settings: Settings, path: &Path, existing: Existing) -> Result<Self, LearnerError> {
        require!(!path.as_os_str().is_empty(), "the run folder's name is empty");
        require!(!path.exists() || path.is_dir(), "{path:?} is a file; --out needs a folder");
        let lock = path.exists().then(|| FolderLock::take(path)).transpose()?;
        let record = RunRecord::read(path);
        // A process that died while it was making the folder had not begun to train.
        let is_unborn = matches!(record, Ok(Some(RunRecord { starts: 0, .. })));
        let found = run_file(path).filter(|_| !is_unborn);
        let mut opening = Self { settings, path: path.to_owned(), lock, record: None, checkpoint: None };

        match (existing, found) {
            (Existing::Resume, None) => return Err(Invalid(format!("there is no run to resume in {path:?}")).into()),
            (_, Some(file)) if matches!(record, Ok(None)) => {
                let problem = "which a run would overwrite, but no run with a usable checkpoint; choose another --out";
                return Err(Invalid(format!("{path:?} has {file}, {problem}")).into());
            }
            (Existing::Refuse, Some(file)) => {
                let advice = "continue it with --resume, choose another --out, or pass --overwrite";
                return Err(Invalid(format!("{path:?} already holds a run (it has {file}); {advice}")).into());
            }
            (Existing::Overwrite, _) | (_, None) => opening.record = record.ok().flatten(),
            (Existing::Resume | Existing::ResumeIfAny, Some(_)) => {
                let unusable = || {
                    Invalid(format!("the run in {path:?} has no usable checkpoint; to start afresh, pass --overwrite"))
                };
                opening.record = Some(record?.ok_or_else(unusable)?);
                let mut checkpoint = Checkpoint::newest(&path.join(CHECKPOINTS))?.ok_or_else(unusable)?;
                let in_folder = |error: Invalid| Invalid(format!("cannot resume the run in {path:?}: {error}"));
                let earlier = Settings::stored(&checkpoint.position.settings).map_err(in_folder)?;
                opening.settings = opening.settings.resuming(&earlier).map_err(in_folder)?;
                require!(checkpoint.position.shards.len() == earlier.shards(), "{}", unusable());
                if !opening.settings.takes_turns_like(&earlier) {
                    checkpoint.position.cut = None;
                }
                opening.checkpoint = Some(checkpoint);
            }
        }
        Ok(opening)
    }

    /// Makes the folder if it is new, and hands over its lock.
    pub(crate) fn claim(&mut self) -> Result<FolderLock, LearnerError> {
        if let Some(lock) = self.lock.take() {
            return Ok(lock);
        }
        let lock = FolderLock::take(&self.path)?;
        require!(run_file(&self.path).is_none(), "another run has appeared in {:?}; choose another --out", self.path);
        Ok(lock)
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The result of the run that is being resumed, if it has all its steps already.
    pub fn finished(&self) -> Option<Summary> {
        let summary: Summary = serde_json::from_slice(&std::fs::read(self.path.join(SUMMARY_FILE)).ok()?).ok()?;
        let reached = if self.settings.is_offline() { summary.updates } else { summary.env_steps };
        (self.checkpoint.is_some() && reached >= self.settings.length()).then_some(summary)
    }
}

fn run_file(folder: &Path) -> Option<&'static str> {
    RUN_FILES.into_iter().find(|name| folder.join(name).symlink_metadata().is_ok())
}
