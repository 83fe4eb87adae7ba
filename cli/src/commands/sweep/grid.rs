//! A sweep's runs: every combination of its algorithms, environments, settings and seeds.

use std::collections::HashSet;
use std::path::PathBuf;

use clap::Args;
use covey_learner::{Settings, Sources, parse_value};
use toml::Value;

use crate::arguments::first_repeat;
use crate::env_name;
use crate::failure::Failure;
use crate::run_options::{assignment, sources};

const MAX_RUNS: usize = 10_000;

#[derive(Args)]
pub struct Grid {
    /// The algorithms [default: auto]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    algo: Vec<String>,
    /// The environments
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    env: Vec<String>,
    /// Values to try for a setting, such as utd=1,5 or "hidden=[64],[256, 256]"; may be repeated
    #[arg(long, value_name = "KEY=VALUE,...")]
    vary: Vec<String>,
    /// Use the seeds below this number; for others, --vary seed=7,8 [default: 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    seeds: Option<u16>,
    /// Environment steps of each run
    #[arg(long, value_name = "N")]
    steps: Option<String>,
    /// A TOML file of settings for every run
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A setting for every run; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

pub struct PlannedRun {
    /// The name of the run's folder. It depends on this run alone, so that a sweep can be widened.
    pub name: String,
    /// The run's value for each `--vary`, and its seed.
    pub varied: Vec<(String, Value)>,
    pub settings: Settings,
}

/// One setting, and the values to try for it.
struct Axis {
    key: String,
    values: Vec<Value>,
}

impl Grid {
    /// The runs come seed by seed, so that a sweep that is stopped early has tried everything.
    pub fn runs(&self) -> Result<Vec<PlannedRun>, Failure> {
        let mut fixed = Vec::new();
        if let Some(steps) = &self.steps {
            fixed.push(("steps".to_owned(), parse_value(steps)));
        }
        for text in &self.set {
            fixed.push(assignment(text)?);
        }
        let axes = self.axes()?;
        let keys: Vec<&String> = axes.iter().map(|axis| &axis.key).collect();
        if let Some(key) = keys.iter().find(|&&key| fixed.iter().any(|(other, _)| other == key)) {
            return Err(Failure::usage(format!("{key:?} is both varied and set; give its values with --vary alone")));
        }
        if let Some(key) = first_repeat(&keys) {
            return Err(Failure::usage(format!("the values of {key:?} are given twice; list them once")));
        }
        let count = axes.iter().fold(1usize, |count, axis| count.saturating_mul(axis.values.len()));
        if count > MAX_RUNS {
            return Err(Failure::usage(format!("that makes {count} runs, and a sweep can have {MAX_RUNS}")));
        }

        let common = sources(self.config.as_deref(), fixed)?;
        let mut names = HashSet::new();
        let mut runs = Vec::new();
        for number in 0..count {
            let run = PlannedRun::new(&common, combination(&axes, number))?;
            // Some file systems do not tell upper case from lower.
            if !names.insert(run.name.to_lowercase()) {
                return Err(Failure::usage(format!(
                    "two runs would share the folder {:?}; list each value once",
                    run.name
                )));
            }
            runs.push(run);
        }
        Ok(runs)
    }

    /// The axes are sorted by key, except that the seeds come last.
    fn axes(&self) -> Result<Vec<Axis>, Failure> {
        let mut axes = Vec::new();
        for (key, names) in [("algo", &self.algo), ("env", &self.env)] {
            if !names.is_empty() {
                axes.push(Axis {
                    key: key.into(),
                    values: names.iter().map(|name| env_name::absolute(name.trim()).into()).collect(),
                });
            }
        }
        for text in &self.vary {
            axes.push(Axis::parse(text)?);
        }
        if self.seeds.is_some() || axes.iter().all(|axis| axis.key != "seed") {
            let values = (0..self.seeds.unwrap_or(3)).map(|seed| i64::from(seed).into()).collect();
            axes.push(Axis { key: "seed".into(), values });
        }
        axes.sort_by_key(|axis| (axis.key == "seed", axis.key.clone()));
        Ok(axes)
    }
}

/// The combination of this number: a key and value for each axis. The first axis changes fastest.
fn combination(axes: &[Axis], mut number: usize) -> Vec<(String, Value)> {
    let mut assignments = Vec::new();
    for Axis { key, values } in axes {
        assignments.push((key.clone(), values[number % values.len()].clone()));
        number /= values.len();
    }
    assignments
}

impl Axis {
    /// Reads a `--vary`, whose values are the items of a TOML array, or else bare words.
    fn parse(text: &str) -> Result<Self, Failure> {
        let no_values = || Failure::usage(format!("--vary {text:?} has no values; write --vary KEY=VALUE,VALUE"));
        let (key, list) = text.split_once('=').filter(|(_, list)| !list.trim().is_empty()).ok_or_else(no_values)?;
        let values = match parse_value(&format!("[{list}]")) {
            Value::Array(values) => values,
            _ => list.split(',').map(parse_value).collect(),
        };
        if values.is_empty() {
            return Err(no_values());
        }
        Ok(Self { key: key.trim().to_owned(), values })
    }
}

impl PlannedRun {
    fn new(common: &Sources, mut varied: Vec<(String, Value)>) -> Result<Self, Failure> {
        let assignments = [&common.assignments[..], &varied].concat();
        let settings = Settings::resolve(&Sources { assignments, ..common.clone() })?;
        if settings.actors() == 0 && !settings.is_offline() {
            return Err(Failure::usage("a sweep takes no clients, so its runs need an environment and an actor"));
        }
        varied.retain(|(key, _)| key != "algo" && key != "env");
        let pairs = varied.iter().map(|(key, value)| format!("{key}={value}"));
        let words = [settings.algo().to_owned(), settings.acting().env_label().to_owned()].into_iter().chain(pairs);
        let name =
            words.filter(|word| !word.is_empty()).map(|word| safe_for_file_name(&word)).collect::<Vec<_>>().join("-");
        Ok(Self { name, varied, settings })
    }
}

/// Replaces each stretch of awkward characters with an underscore, and drops it at either end or beside `=`.
fn safe_for_file_name(word: &str) -> String {
    let pieces = word.split(|letter: char| !letter.is_alphanumeric() && !"-_.=".contains(letter));
    pieces.filter(|piece| !piece.is_empty()).collect::<Vec<_>>().join("_").replace("=_", "=").replace("_=", "=")
}
