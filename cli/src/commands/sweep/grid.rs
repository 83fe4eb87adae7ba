//! A sweep's runs: every combination of its algorithms, environments, settings and seeds.

use std::collections::HashSet;
use std::path::PathBuf;

use clap::Args;
use covey_learner::{Settings, Sources, parse_value};
use toml::Value;

use crate::failure::Failure;
use crate::run_options::{assignment, sources};

const MAX_RUNS: usize = 10_000;

#[derive(Args)]
pub struct Grid {
    /// The algorithms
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

pub struct Planned {
    /// Of its folder. It depends on this run alone, so that a sweep can be widened.
    pub name: String,
    /// Its value for each `--vary`, and its seed.
    pub varied: Vec<(String, Value)>,
    pub settings: Settings,
}

type Axis = (String, Vec<Value>);

impl Grid {
    /// Seed by seed, so that a sweep that is stopped early has tried everything.
    pub fn runs(&self) -> Result<Vec<Planned>, Failure> {
        let steps = self.steps.iter().map(|text| Ok(("steps".to_owned(), parse_value(text))));
        let fixed = steps.chain(self.set.iter().map(|text| assignment(text))).collect::<Result<Vec<_>, _>>()?;
        let axes = self.axes()?;
        let keys: Vec<&String> = axes.iter().map(|(key, _)| key).collect();
        if let Some(key) = keys.iter().find(|&&key| fixed.iter().any(|(other, _)| other == key)) {
            return Err(Failure::usage(format!("{key:?} is both varied and set; give its values with --vary alone")));
        }
        if let Some(twice) = (1..keys.len()).find(|&index| keys[..index].contains(&keys[index])) {
            return Err(Failure::usage(format!("the values of {:?} are given twice; list them once", keys[twice])));
        }
        let count = axes.iter().fold(1usize, |count, (_, values)| count.saturating_mul(values.len()));
        if count > MAX_RUNS {
            return Err(Failure::usage(format!("that makes {count} runs, and a sweep can have {MAX_RUNS}")));
        }

        let common = sources(self.config.as_deref(), fixed)?;
        let mut names = HashSet::new();
        let plan = |mut number: usize| {
            let mut chosen = Vec::new();
            for (key, values) in &axes {
                chosen.push((key.clone(), values[number % values.len()].clone()));
                number /= values.len();
            }
            let run = Planned::new(&common, chosen)?;
            match names.insert(run.name.to_lowercase()) {
                true => Ok(run),
                false => {
                    Err(Failure::usage(format!("two runs would share the folder {:?}; list each value once", run.name)))
                }
            }
        };
        (0..count).map(plan).collect()
    }

    /// The seeds come last.
    fn axes(&self) -> Result<Vec<Axis>, Failure> {
        let named = [("algo", &self.algo), ("env", &self.env)].into_iter().filter(|(_, names)| !names.is_empty());
        let named =
            named.map(|(key, names)| Ok((key.to_owned(), names.iter().map(|name| name.trim().into()).collect())));
        let mut axes = named.chain(self.vary.iter().map(|text| axis(text))).collect::<Result<Vec<_>, _>>()?;
        if self.seeds.is_some() || axes.iter().all(|(key, _)| key != "seed") {
            axes.push(("seed".into(), (0..self.seeds.unwrap_or(3)).map(|seed| i64::from(seed).into()).collect()));
        }
        axes.sort_by_key(|(key, _)| (key == "seed", key.clone()));
        Ok(axes)
    }
}

/// The values are the items of a TOML array, or else bare words.
fn axis(text: &str) -> Result<Axis, Failure> {
    let no_values = || Failure::usage(format!("--vary {text:?} has no values; write --vary KEY=VALUE,VALUE"));
    let (key, list) = text.split_once('=').filter(|(_, list)| !list.trim().is_empty()).ok_or_else(no_values)?;
    match parse_value(&format!("[{list}]")) {
        Value::Array(values) if values.is_empty() => Err(no_values()),
        Value::Array(values) => Ok((key.trim().to_owned(), values)),
        _ => Ok((key.trim().to_owned(), list.split(',').map(parse_value).collect())),
    }
}

impl Planned {
    fn new(common: &Sources, mut varied: Vec<(String, Value)>) -> Result<Self, Failure> {
        let assignments = [&common.assignments[..], &varied].concat();
        let settings = Settings::resolve(&Sources { assignments, ..common.clone() })?;
        if settings.actors() == 0 && !settings.is_offline() {
            return Err(Failure::usage("a sweep takes no clients, so its runs need an environment and an actor"));
        }
        varied.retain(|(key, _)| key != "algo" && key != "env");
        let pairs = varied.iter().map(|(key, value)| format!("{key}={value}"));
        let words = [settings.algo().to_owned(), settings.acting().env.clone()].into_iter().chain(pairs);
        let name = words.filter(|word| !word.is_empty()).map(|word| for_a_file(&word)).collect::<Vec<_>>().join("-");
        Ok(Self { name, varied, settings })
    }
}

fn for_a_file(word: &str) -> String {
    let pieces = word.split(|letter: char| !letter.is_alphanumeric() && !"-_.=".contains(letter));
    pieces.filter(|piece| !piece.is_empty()).collect::<Vec<_>>().join("_").replace("=_", "=").replace("_=", "=")
}
