//! Deciding, before anything is changed, whether a folder gets a new run or resumes its own.

use std::path::{Path, PathBuf};

use covey_disk::FolderLock;
use covey_proto::{Invalid, require};
use covey_replay::Shard;

use crate::error::LearnerError;
use crate::run::demonstrations::drop_tables;
use crate::run_folder::checkpoint::Checkpoint;
use crate::run_folder::record::RunRecord;
use crate::run_folder::summary::Summary;
use crate::run_folder::{CHECKPOINTS_FOLDER, RUN_FILES, SUMMARY_FILE};
use crate::settings::Settings;

/// What to do about a run that is in the folder already. Other files there are always left alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Refuse,
    Overwrite,
    /// The folder must hold a run.
    Resume,
    ResumeIfAny,
}

/// The settings and the folder of a run that is about to start, with the checkpoint to resume from, if any.
pub struct RunPlan {
    pub(super) settings: Settings,
    pub(super) path: PathBuf,
    /// The folder's lock, which is `None` until the folder exists.
    lock: Option<FolderLock>,
    /// The record of the run that was in the folder.
    pub(super) record: Option<RunRecord>,
    /// That run's newest checkpoint, if it is to be resumed.
    pub(super) checkpoint: Option<Checkpoint>,
    /// Whether these settings would stop early where that run's did.
    stops_alike: bool,
}

impl RunPlan {
    pub fn new(settings: Settings, path: &Path, existing: Existing) -> Result<Self, LearnerError> {
        require!(!path.as_os_str().is_empty(), "the run folder's name is empty");
        require!(!path.exists() || path.is_dir(), "{path:?} is a file; --out needs a folder");
        let lock = path.exists().then(|| FolderLock::take(path)).transpose()?;
        let record = RunRecord::read(path);
        // A process that died while it was making the folder had not begun to train.
        let never_started = matches!(record, Ok(Some(RunRecord { starts: 0, .. })));
        let run_file = first_run_file(path).filter(|_| !never_started);
        let mut plan =
            Self { settings, path: path.to_owned(), lock, record: None, checkpoint: None, stops_alike: false };

        match (existing, run_file) {
            (Existing::Resume, None) => return Err(Invalid(format!("there is no run to resume in {path:?}")).into()),
            (_, Some(file)) if matches!(record, Ok(None)) => {
                let problem = "which a run would overwrite, but no run with a usable checkpoint; choose another --out";
                return Err(Invalid(format!("{path:?} has {file}, {problem}")).into());
            }
            (Existing::Refuse, Some(file)) => {
                let advice = "continue it with --resume, choose another --out, or pass --overwrite";
                return Err(Invalid(format!("{path:?} already holds a run (it has {file}); {advice}")).into());
            }
            (Existing::Overwrite, _) | (_, None) => plan.record = record.ok().flatten(),
            (Existing::Resume | Existing::ResumeIfAny, Some(_)) => plan.resume(record?)?,
        }
        Ok(plan)
    }

    /// Reads the newest checkpoint, and checks that these settings can continue its run.
    fn resume(&mut self, record: Option<RunRecord>) -> Result<(), LearnerError> {
        let path = &self.path;
        let unusable =
            || Invalid(format!("the run in {path:?} has no usable checkpoint; to start afresh, pass --overwrite"));
        let cannot_resume = |error: Invalid| Invalid(format!("cannot resume the run in {path:?}: {error}"));

        self.record = Some(record.ok_or_else(unusable)?);
        let mut checkpoint = Checkpoint::newest(&path.join(CHECKPOINTS_FOLDER))?.ok_or_else(unusable)?;
        let earlier = Settings::stored(&checkpoint.progress.settings).map_err(cannot_resume)?;
        self.settings = self.settings.resuming(&checkpoint.progress.settings).map_err(cannot_resume)?;
        require!(checkpoint.progress.shards.len() == earlier.shards(), "{}", unusable());
        if !self.settings.takes_turns_like(&earlier) {
            checkpoint.progress.lockstep_state = None;
        }
        self.stops_alike = self.settings.run.stop == earlier.run.stop;
        self.checkpoint = Some(checkpoint);
        Ok(())
    }

    /// Makes the folder if it is new, and hands over its lock.
    pub(super) fn claim(&mut self) -> Result<FolderLock, LearnerError> {
        if let Some(lock) = self.lock.take() {
            return Ok(lock);
        }
        let lock = FolderLock::take(&self.path)?;
        require!(
            first_run_file(&self.path).is_none(),
            "another run has appeared in {:?}; choose another --out",
            self.path
        );
        Ok(lock)
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Frees any tables that a finished run still has on these shards, unless it is to keep them.
    #[doc(hidden)]
    pub async fn drop_tables(&self, shards: &[Shard]) {
        if let Some(record) = self.record.as_ref().filter(|_| !self.settings.run.replay.keep) {
            drop_tables(&record.run, shards).await;
        }
    }

    /// The result of the run that is being resumed, if it has all its steps or has met its condition to stop.
    pub fn finished(&self) -> Option<Summary> {
        let summary: Summary = serde_json::from_slice(&std::fs::read(self.path.join(SUMMARY_FILE)).ok()?).ok()?;
        let reached = if self.settings.is_offline() { summary.updates } else { summary.env_steps };
        let is_over = reached >= self.settings.length() || (summary.stopped_by.is_some() && self.stops_alike);
        (self.checkpoint.is_some() && is_over).then_some(summary)
    }
}

fn first_run_file(folder: &Path) -> Option<&'static str> {
    RUN_FILES.into_iter().find(|name| folder.join(name).symlink_metadata().is_ok())
}
