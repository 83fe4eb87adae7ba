//! The policy of a run, for the commands that use it.

use std::path::{Path, PathBuf};

use clap::Args;
use covey_actor::PolicyFile;
use covey_agents::{AgentState, Algorithm, Random, Snapshot, Stream};
use covey_learner::{BEST_FILE, POLICY_FILE, Settings, Sources, read_checkpoint};
use covey_proto::{Invalid, Schema};

use crate::env_name;
use crate::failure::Failure;

#[derive(Args)]
pub struct PolicyChoice {
    /// A run folder, or a policy file or a checkpoint from one
    pub run: PathBuf,
    /// Use the policy that did best in the run's evaluations, and not its latest
    #[arg(long)]
    best: bool,
}

pub struct TrainedPolicy {
    path: PathBuf,
    pub settings: Settings,
    pub schema: Schema,
    pub algorithm: Algorithm,
    pub weights: Snapshot,
    /// Whether it was picked for its score on the run's own evaluation episodes.
    pub was_picked: bool,
}

impl PolicyChoice {
    pub fn latest(run: &Path) -> Self {
        Self { run: run.to_owned(), best: false }
    }

    /// The assignments change the run's settings.
    pub fn open(&self, assignments: Vec<(String, toml::Value)>) -> Result<TrainedPolicy, Failure> {
        let path = self.path()?;
        let folder =
            std::path::absolute(&path).ok().and_then(|path| Some(path.parent()?.to_owned())).unwrap_or_default();
        if path.extension().is_none_or(|extension| extension != "checkpoint") {
            return TrainedPolicy::new(&path, &folder, read_policy(&path)?, assignments);
        }
        let state = read_checkpoint(&path).map_err(|error| Failure::usage(format!("cannot read {error}")))?;
        // A checkpoint does not hold the spaces, so they come from its run's policy file.
        let run = folder.ancestors().take(2).find(|run| run.join(POLICY_FILE).is_file()).ok_or_else(|| {
            Failure::usage(format!("a checkpoint needs its run's {POLICY_FILE} beside it, or in the folder above it"))
        })?;
        TrainedPolicy::new(&path, run, read_policy(&run.join(POLICY_FILE))?, assignments)?.with_state(&state)
    }

    fn path(&self) -> Result<PathBuf, Failure> {
        let run = &self.run;
        if !self.best {
            return Ok(if run.is_dir() { run.join(POLICY_FILE) } else { run.clone() });
        }
        if !run.is_dir() {
            return Err(Failure::usage(format!("--best needs a run folder, and {run:?} is not one")));
        }
        let path = run.join(BEST_FILE);
        if !path.exists() {
            let cause = "a run keeps one from its first evaluation on";
            return Err(Failure::usage(format!("there is no best policy in {run:?}; {cause}")));
        }
        Ok(path)
    }
}

impl TrainedPolicy {
    fn new(
        path: &Path,
        folder: &Path,
        file: PolicyFile,
        assignments: Vec<(String, toml::Value)>,
    ) -> Result<Self, Failure> {
        let was_picked = file.picked().is_some();
        let PolicyFile { settings: mut file, schema, weights } = file;
        env_name::follow_folder(&mut file, folder);
        if assignments.iter().any(|(key, _)| key == "env") {
            file.remove("spaces");
        }
        let settings = Settings::resolve(&Sources { file, assignments, ..Sources::default() })?;
        let algorithm = Algorithm::new(settings.table(), &schema).map_err(|error| unusable(path, error))?;
        Ok(Self { path: path.to_owned(), settings, schema, algorithm, weights, was_picked })
    }

    fn with_state(self, state: &AgentState) -> Result<Self, Failure> {
        let mut agent = self.algorithm.agent(Random::new(0, Stream::Learner));
        state.restore(agent.as_mut()).map_err(|error| self.unusable(error))?;
        Ok(Self { weights: agent.weights()(), ..self })
    }

    pub fn unusable(&self, error: Invalid) -> Failure {
        unusable(&self.path, error)
    }
}

fn read_policy(path: &Path) -> Result<PolicyFile, Failure> {
    let bytes =
        std::fs::read(path).map_err(|error| Failure::usage(format!("there is no policy at {path:?}: {error}")))?;
    PolicyFile::decode(&bytes).map_err(|error| unusable(path, error))
}

fn unusable(path: &Path, error: Invalid) -> Failure {
    Failure::other(format!("cannot use the policy in {path:?}: {error}"))
}
