//! `covey eval`: playing episodes with a trained policy.

use std::path::PathBuf;

use clap::Args;
use covey_actor::{Evaluator, open_environments, open_filmed};
use covey_learner::parse_value;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::run_options::assignment;
use crate::trained_policy::PolicyChoice;
use crate::{env_name, progress, terminal};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    policy: PolicyChoice,
    /// Episodes to play [default: the run's `eval.episodes`, or 10 if that is 0]
    #[arg(long, value_name = "N")]
    episodes: Option<String>,
    /// Chooses the episodes [default: the run's seed, which repeats its own evaluations; with --best, fresh ones]
    #[arg(long, value_name = "N")]
    seed: Option<String>,
    /// An environment with the same spaces [default: the run's own]
    #[arg(long, value_name = "NAME")]
    env: Option<String>,
    /// Any setting, such as env_kwargs.NAME or eval.epsilon; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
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
    fn assignments(&self) -> Result<Vec<(String, toml::Value)>, Failure> {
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
            assignments.push(("env".into(), env_name::absolute(env).into()));
        }
        for text in &self.set {
            assignments.push(assignment(text)?);
        }
        Ok(assignments)
    }
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let mut assignments = options.assignments()?;
    let has_own_seed = assignments.iter().any(|(key, _)| key == "seed");
    // A run with no evaluation may be on an environment that allows only one copy.
    if options.policy.open(Vec::new())?.settings.acting().eval.episodes == 0 {
        assignments.splice(..0, [("eval.episodes".into(), 10.into()), ("eval.envs".into(), 1.into())]);
    }
    let policy = options.policy.open(assignments)?;
    let settings = &policy.settings;
    let stop = CancellationToken::new();
    let env = settings.acting().env_label();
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
    envs.traits().log(settings.acting());
    let mut evaluator = Evaluator::new(envs, settings.acting().clone(), &policy.algorithm, stop);
    evaluator.load(&policy.weights).map_err(|error| policy.unusable(error))?;
    if policy.was_picked && !has_own_seed {
        evaluator.use_fresh_episodes();
    }
    tokio::spawn(progress::log_evaluation(evaluator.progress()));

    let evaluation = match &options.record {
        Some(path) => {
            let (evaluation, episodes) = evaluator.record()?;
            super::export::write_steps(path, &policy.schema, &episodes)?;
            evaluation
        }
        None => evaluator.evaluate()?,
    };
    let mean_length = evaluator.mean_length();
    if let Some(video) = &options.video {
        evaluator.finish()?;
        tracing::info!("saved the video in {video:?}");
    }
    if !options.json {
        return terminal::print(evaluation);
    }
    let mut report = json!(evaluation.scores());
    report["eval_episode_length"] = json!(mean_length);
    report["algo"] = json!(settings.algo());
    report["env"] = json!(env);
    report["returns"] = json!(evaluation.returns);
    terminal::print(report)
}
