//! The options that describe a run, which `train` and `learner` share.

use std::path::{Path, PathBuf};

use clap::Args;
use covey_learner::{CONFIG_FILE, Existing, Opening, Settings, Sources, parse_value};
use toml::Value;

use crate::failure::Failure;

#[derive(Args)]
pub struct RunOptions {
    /// The algorithm; `covey algos` lists them
    #[arg(long, value_name = "NAME")]
    algo: Option<String>,
    /// A built-in environment, or any Gymnasium id, "module:Id" included
    #[arg(long, value_name = "NAME")]
    env: Option<String>,
    /// Environment steps over all actors, warm-up included
    #[arg(long, value_name = "N")]
    steps: Option<String>,
    /// Recorded steps to load first: Minari, HDF5, .npz, CSV or JSON Lines, or a folder of those
    #[arg(long, value_name = "PATH")]
    dataset: Option<PathBuf>,
    /// Train offline: this many updates on the dataset, with no actors
    #[arg(long, value_name = "N", conflicts_with = "steps")]
    updates: Option<String>,
    /// Where all of the run's randomness comes from [default: 0]
    #[arg(long, value_name = "N")]
    seed: Option<String>,
    /// Environments that each actor steps at once [default: 1]
    #[arg(long, value_name = "N")]
    envs: Option<String>,
    /// Where the learner computes [default: cpu]
    #[arg(long, value_name = "D")]
    device: Option<String>,
    /// A TOML file of settings, such as another run's config.toml
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Any setting, as a TOML value or a bare word; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The run folder [default: a new one under runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Replace the run that is already in the run folder
    #[arg(long, requires = "out")]
    overwrite: bool,
    /// Go on with the run in this folder, with its own settings; --steps may extend it
    #[arg(long, value_name = "RUN", conflicts_with_all = ["out", "config"])]
    resume: Option<PathBuf>,
}

impl RunOptions {
    /// `more` holds the values of the command's own flags, by key.
    pub fn settings(&self, more: &[(&str, Option<String>)]) -> Result<Settings, Failure> {
        // So that the run can be resumed from another directory.
        let dataset = self
            .dataset
            .as_deref()
            .map(|path| std::path::absolute(path).unwrap_or(path.to_owned()).to_string_lossy().into_owned());
        let names = [("algo", &self.algo), ("env", &self.env), ("device", &self.device), ("dataset", &dataset)];
        let numbers = [("steps", &self.steps), ("updates", &self.updates), ("seed", &self.seed), ("envs", &self.envs)];
        let names = names.into_iter().filter_map(|(key, name)| Some((key.to_owned(), Value::from(name.clone()?))));
        let values = numbers.into_iter().chain(more.iter().map(|(key, text)| (*key, text)));
        let mut assignments: Vec<_> =
            names.chain(values.filter_map(|(key, text)| Some((key.to_owned(), parse_value(text.as_ref()?))))).collect();
        for text in &self.set {
            assignments.push(assignment(text)?);
        }
        let stored = self.resume.as_ref().map(|run| run.join(CONFIG_FILE));
        if let Some(run) = self.resume.as_ref().filter(|run| !run.join(CONFIG_FILE).exists()) {
            return Err(Failure::usage(format!("there is no run to resume in {run:?}")));
        }
        Ok(Settings::resolve(&sources(stored.as_deref().or(self.config.as_deref()), assignments)?)?)
    }

    /// The run folder, and what is to happen in it. `existing` applies unless a flag says otherwise.
    pub fn open(&self, settings: Settings, existing: Existing) -> Result<(Opening, PathBuf), Failure> {
        let fresh = || {
            let env = settings.acting().env.replace(|c: char| !c.is_alphanumeric() && c != '-', "_");
            let env = if env.is_empty() { "external" } else { &env };
            let name = |number: u64| Path::new("runs").join(format!("{}-{env}-{number}", settings.algo()));
            (1..).map(name).find(|path| !path.exists()).unwrap_or_default()
        };
        let (path, existing) = match (&self.resume, &self.out) {
            (Some(run), _) => (run.clone(), Existing::Resume),
            (_, Some(out)) => (out.clone(), if self.overwrite { Existing::Overwrite } else { existing }),
            _ => (fresh(), Existing::Refuse),
        };
        Ok((Opening::new(settings, &path, existing)?, path))
    }
}

/// These, with the process's variables between them.
pub fn sources(file: Option<&Path>, assignments: Vec<(String, Value)>) -> Result<Sources, Failure> {
    let variables = std::env::vars_os()
        .map(|(name, text)| (name.to_string_lossy().into(), text.to_string_lossy().into()))
        .collect();
    Ok(Sources { file: file.map(read_file).transpose()?.unwrap_or_default(), variables, assignments })
}

/// The settings that these `key=value` words give, with no file and none of the process's variables.
pub fn settings_from_words<'a>(words: impl Iterator<Item = &'a str>) -> Result<Settings, Failure> {
    let assignments = words.map(assignment).collect::<Result<_, _>>()?;
    Ok(Settings::resolve(&Sources { assignments, ..Sources::default() })?)
}

/// The key and value of a `--set`.
pub fn assignment(text: &str) -> Result<(String, Value), Failure> {
    let (key, value) = text
        .split_once('=')
        .ok_or_else(|| Failure::usage(format!("--set {text:?} has no value; write --set KEY=VALUE")))?;
    Ok((key.trim().to_owned(), parse_value(value)))
}

fn read_file(path: &Path) -> Result<toml::Table, Failure> {
    let problem =
        |cause: &dyn std::fmt::Display| Failure::usage(format!("cannot read the settings in {path:?}: {cause}"));
    let bytes = std::fs::read(path).map_err(|error| problem(&error))?;
    let text = decode(&bytes).ok_or_else(|| problem(&"the file is not UTF-8 or UTF-16 text; save it as UTF-8"))?;
    text.parse().map_err(|error| problem(&error))
}

/// `None` unless all of it is text.
pub fn decode(bytes: &[u8]) -> Option<String> {
    Some(covey_proto::decode_text(bytes)).filter(|text| !text.contains(['\0', char::REPLACEMENT_CHARACTER]))
}
