//! The policy of a run, for the commands that use it.

use std::path::{Path, PathBuf};

use covey_actor::PolicyFile;
use covey_agents::{Algorithm, Snapshot};
use covey_learner::{POLICY_FILE, Settings, Sources};
use covey_proto::{Invalid, Schema};

use crate::failure::Failure;

pub struct TrainedPolicy {
    path: PathBuf,
    pub settings: Settings,
    pub schema: Schema,
    pub algorithm: Algorithm,
    pub weights: Snapshot,
}

impl TrainedPolicy {
    /// Loads the policy from a run folder or a policy file. The assignments change its settings.
    pub fn open(run: &Path, assignments: Vec<(String, toml::Value)>) -> Result<Self, Failure> {
        let path = if run.is_dir() { run.join(POLICY_FILE) } else { run.to_owned() };
        let bytes =
            std::fs::read(&path).map_err(|error| Failure::usage(format!("there is no policy at {path:?}: {error}")))?;
        let PolicyFile { settings: mut file, schema, weights } =
            PolicyFile::decode(&bytes).map_err(|error| unusable(&path, error))?;
        if assignments.iter().any(|(key, _)| key == "env") {
            file.remove("spaces");
        }
        let settings = Settings::resolve(&Sources { file, assignments, ..Sources::default() })?;
        let algorithm = Algorithm::new(settings.table(), &schema).map_err(|error| unusable(&path, error))?;
        Ok(Self { path, settings, schema, algorithm, weights })
    }

    pub fn unusable(&self, error: Invalid) -> Failure {
        unusable(&self.path, error)
    }
}

fn unusable(path: &Path, error: Invalid) -> Failure {
    Failure::other(format!("cannot use the policy in {path:?}: {error}"))
}
