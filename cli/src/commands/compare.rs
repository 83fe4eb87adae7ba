//! `covey compare`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use clap::Args;
use covey_agents::nearest;
use covey_report::{Comparison, Trial};

use crate::failure::Failure;
use crate::stored_run::StoredRun;
use crate::terminal;

/// Runs that differ only in these, or in the keys of these tables, are seeds of one method.
const INCIDENTAL: [&str; 10] = [
    "seed",
    "threads",
    "env_timeout_seconds",
    "max_idle_seconds",
    "replay.keep",
    "replay.disk",
    "replay.sync",
    "eval",
    "checkpoint",
    "log",
];
/// How far below a given folder runs are looked for.
const DEPTH: usize = 3;

#[derive(Args)]
pub struct Options {
    /// Run folders, or folders that hold them, such as a sweep's
    #[arg(required = true, value_name = "RUN")]
    runs: Vec<PathBuf>,
    /// Draw the curves in FILE.html or FILE.svg; may be repeated
    #[arg(long, value_name = "FILE", value_parser = picture_path)]
    out: Vec<PathBuf>,
    /// Any key of metrics.jsonl
    #[arg(long, value_name = "KEY", default_value = "eval_return_mean")]
    metric: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn picture_path(text: &str) -> Result<PathBuf, &'static str> {
    let path = PathBuf::from(text);
    (ends_in(&path, "html") || ends_in(&path, "svg")).then_some(path).ok_or("the name must end in .html or .svg")
}

fn ends_in(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|own| own.eq_ignore_ascii_case(extension))
}

pub fn run(Options { runs, out, metric, json }: &Options) -> Result<(), Failure> {
    let mut folders = BTreeMap::new();
    for given in runs {
        let found = runs_under(given, DEPTH);
        if found.is_empty() {
            return Err(Failure::usage(format!("there is no run in {given:?}")));
        }
        folders.extend(found.into_iter().map(|folder| (folder.canonicalize().unwrap_or(folder.clone()), folder)));
    }
    let mut trials = Vec::new();
    let mut seen = BTreeSet::new();
    let mut metrics = BTreeSet::new();
    for folder in folders.values() {
        let trial = trial(&StoredRun::open(folder)?)?;
        metrics.extend(trial.history.latest().map(|(name, _)| name.to_owned()));
        if trial.history.latest().all(|(name, _)| name != metric) {
            tracing::warn!("leaving out {folder:?}, which has no {metric:?}");
        } else if !seen.insert((trial.algo.clone(), trial.env.clone(), trial.settings.clone(), trial.seed)) {
            tracing::warn!("{folder:?} repeats the seed and settings of another run, so its interval is too narrow");
        }
        trials.push(trial);
    }
    let comparison = Comparison::new(metric, trials);
    if comparison.is_empty() {
        let hint = nearest(metric, metrics.iter().map(String::as_str)).map(|near| format!("; try --metric {near:?}"));
        return Err(Failure::usage(format!("no run has logged {metric:?}{}", hint.unwrap_or_default())));
    }
    for path in out {
        let text = if ends_in(path, "svg") { comparison.to_svg() } else { comparison.to_html() };
        covey_disk::replace(path, &[text.as_bytes()])
            .map_err(|error| Failure::other(format!("cannot write {error}")))?;
        tracing::info!("saved {path:?}");
    }
    terminal::print(if *json { format!("{:#}", comparison.to_json()) } else { comparison.to_text() })
}

fn runs_under(folder: &Path, depth: usize) -> Vec<PathBuf> {
    if StoredRun::is_at(folder) {
        return vec![folder.to_owned()];
    }
    let entries = folder.read_dir().into_iter().flatten().flatten().take_while(|_| depth > 0);
    entries.flat_map(|entry| runs_under(&entry.path(), depth - 1)).collect()
}

fn trial(run: &StoredRun) -> Result<Trial, Failure> {
    let StoredRun { folder, settings } = run;
    let mut history = run.history();
    history.catch_up().map_err(|error| Failure::other(format!("cannot read the metrics in {folder:?}: {error}")))?;
    if history.damaged_lines() > 0 {
        tracing::warn!("leaving out {} damaged lines of the metrics in {folder:?}", history.damaged_lines());
    }
    // The length is always named, since presets differ in it.
    let length = if settings.is_offline() { "updates" } else { "steps" };
    let matters = |key: &str| {
        key != length && !INCIDENTAL.iter().any(|other| format!("{key}.").starts_with(&format!("{other}.")))
    };
    let changes = settings.changes().into_iter().filter(|(key, _)| matters(key));
    let words =
        changes.map(|(key, value)| format!("{key}={}", value.as_str().map_or(value.to_string(), str::to_owned)));
    Ok(Trial {
        algo: settings.algo().to_owned(),
        env: settings.acting().env.clone(),
        settings: words.chain([format!("{length}={}", settings.length())]).collect(),
        seed: settings.acting().seed,
        is_finished: run.is_finished(),
        history,
    })
}
