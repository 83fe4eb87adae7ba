//! `covey eval`.

use std::path::PathBuf;

use clap::Args;
use covey_actor::{Evaluator, PolicyFile, open_environments};
use covey_agents::Algorithm;
use covey_learner::{POLICY_FILE, Settings, Sources, parse_value};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::terminal;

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
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let path = if options.run.is_dir() { options.run.join(POLICY_FILE) } else { options.run.clone() };
    let bytes = std::fs::read(&path)
        .map_err(|error| Failure::usage(format!("there is no policy to evaluate at {path:?}: {error}")))?;
    let unusable = |error| Failure::other(format!("cannot use the policy in {path:?}: {error}"));
    let PolicyFile { settings, schema, weights } = PolicyFile::decode(&bytes).map_err(unusable)?;

    let flags = [("eval.episodes", &options.episodes), ("seed", &options.seed)];
    let assignments =
        flags.into_iter().filter_map(|(key, text)| Some((key.to_owned(), parse_value(text.as_ref()?)))).collect();
    let settings = Settings::resolve(&Sources { file: settings, assignments, ..Sources::default() })?;
    let (env, stop) = (&settings.acting().env, CancellationToken::new());
    let envs = open_environments(settings.acting(), &stop)?;
    if *envs.schema() != schema {
        return Err(Failure::other(format!("{env:?} has other spaces now than when this policy was trained")));
    }
    let mut evaluator =
        Evaluator::new(envs, settings.acting().clone(), &Algorithm::new(settings.table(), &schema)?, stop);
    evaluator.load(&weights).map_err(unusable)?;

    let evaluation = evaluator.evaluate()?;
    let (mean, deviation, episodes) = (evaluation.mean(), evaluation.deviation(), evaluation.returns.len());
    if !options.json {
        return terminal::print(format!("return {mean:.1} +- {deviation:.1} over {episodes} episodes"));
    }
    terminal::print(json!({
        "algo": settings.algo(),
        "env": env,
        "eval_return_mean": mean,
        "eval_return_std": deviation,
        "eval_episodes": episodes,
        "returns": evaluation.returns,
    }))
}
