//! `covey eval`: playing episodes with a trained policy.

use std::path::PathBuf;

use clap::Args;
use covey_actor::{Evaluator, open_environments, open_filmed};
use covey_learner::parse_value;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::terminal;
use crate::trained_policy::TrainedPolicy;

#[derive(Args)]
pub struct Options {
    /// A run folder, or a policy file from one
    run: PathBuf,
    /// Episodes to play [default: the run's `eval.episodes`]
    #[arg(long, value_name = "N")]
    episodes: Option<String>,
    /// Chooses the episodes [default: the run's seed, which repeats its own evaluations]
    #[arg(long, value_name = "N")]
    seed: Option<String>,
    /// An environment with the same spaces [default: the run's own]
    #[arg(long, value_name = "NAME")]
    env: Option<String>,
    /// Save the episodes, in a form that --dataset loads
    #[arg(long, value_name = "FILE.npz", value_parser = super::export::npz_path)]
    record: Option<PathBuf>,
    /// Film the episodes, by default one, in Gymnasium's environment: .mp4, .webm or .gif
    #[arg(long, value_name = "FILE", value_parser = video_path)]
    video: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn video_path(text: &str) -> Result<PathBuf, &'static str> {
    let is_known = [".mp4", ".webm", ".gif"].iter().any(|ending| text.to_lowercase().ends_with(ending));
    let path = PathBuf::from(text);
    if is_known && path.extension().is_some() { Ok(path) } else { Err("the name must end in .mp4, .webm or .gif") }
}

impl Options {
    /// The changes that the flags make to the run's settings. A later one wins.
    fn assignments(&self) -> Vec<(String, toml::Value)> {
        let mut assignments = Vec::new();
        if self.video.is_some() {
            assignments.push(("eval.envs".into(), 1.into()));
            assignments.push(("eval.episodes".into(), 1.into()));
        }
        if let Some(episodes) = &self.episodes {
            assignments.push(("eval.episodes".into(), parse_value(episodes)));
        }
        if let Some(seed) = &self.seed {
            assignments.push(("seed".into(), parse_value(seed)));
        }
        if let Some(env) = &self.env {
            assignments.push(("env".into(), env.as_str().into()));
        }
        assignments
    }
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let policy = TrainedPolicy::open(&options.run, options.assignments())?;
    let settings = &policy.settings;
    let stop = CancellationToken::new();
    let env = &settings.acting().env;
    if env.is_empty() {
        return Err(Failure::usage(
            "this run had no environment; name one with --env, or answer clients with `covey serve`",
        ));
    }
    let envs = match &options.video {
        Some(video) => open_filmed(settings.acting(), video, &stop)?,
        None => open_environments(settings.acting(), &stop)?,
    };
    if !envs.schema().is_like(&policy.schema) {
        return Err(Failure::other(format!("{env:?} has other spaces than those that this policy was trained on")));
    }
    let mut evaluator = Evaluator::new(envs, settings.acting().clone(), &policy.algorithm, stop);
    evaluator.load(&policy.weights).map_err(|error| policy.unusable(error))?;

    let evaluation = match &options.record {
        Some(path) => {
            let (evaluation, episodes) = evaluator.record()?;
            super::export::write_steps(path, &policy.schema, &episodes)?;
            evaluation
        }
        None => evaluator.evaluate()?,
    };
    if let Some(video) = &options.video {
        evaluator.finish()?;
        tracing::info!("saved the video in {video:?}");
    }
    if !options.json {
        return terminal::print(evaluation);
    }
    let mut report = json!(evaluation.scores());
    report["algo"] = json!(settings.algo());
    report["env"] = json!(env);
    report["returns"] = json!(evaluation.returns);
    terminal::print(report)
}
