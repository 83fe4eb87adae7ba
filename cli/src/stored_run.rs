//! A run folder, for the commands that only look at it.

use std::path::{Path, PathBuf};

use covey_learner::{CONFIG_FILE, METRICS_FILE, SUMMARY_FILE, Settings};
use covey_report::{Dashboard, History, Subject};

use crate::failure::Failure;
use crate::run_options::decode_text;

pub struct StoredRun {
    pub folder: PathBuf,
    pub settings: Settings,
}

impl StoredRun {
    pub fn is_at(folder: &Path) -> bool {
        [CONFIG_FILE, METRICS_FILE].iter().all(|name| folder.join(name).is_file())
    }

    pub fn open(folder: &Path) -> Result<Self, Failure> {
        let path = folder.join(CONFIG_FILE);
        let bytes = std::fs::read(&path).map_err(|error| {
            Failure::usage(format!("there is no run in {folder:?}: cannot read {CONFIG_FILE}: {error}"))
        })?;
        let settings = Settings::stored(&decode_text(&bytes).unwrap_or_default())
            .map_err(|error| Failure::usage(format!("cannot read {path:?}: {error}")))?;
        Ok(Self { folder: folder.to_owned(), settings })
    }

    pub fn is_finished(&self) -> bool {
        self.folder.join(SUMMARY_FILE).is_file()
    }

    /// A reader of the run's metrics, which has read nothing yet.
    pub fn history(&self) -> History {
        History::new(self.folder.join(METRICS_FILE), self.settings.is_offline())
    }

    pub fn dashboard(&self) -> Dashboard {
        let Self { folder, settings } = self;
        let subject = Subject {
            algo: settings.algo().to_owned(),
            env: settings.acting().env_label().to_owned(),
            seed: settings.acting().seed,
            folder: folder.clone(),
            length: settings.length(),
            ratio: settings.ratio(),
            settings: settings.table().to_string(),
        };
        Dashboard::new(subject, self.history(), folder.join(SUMMARY_FILE))
    }
}
