//! `covey eval`.

use std::path::PathBuf;

use clap::Args;
use covey_actor::{Evaluator, open_environments};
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
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let numbers = [("eval.episodes", &options.episodes), ("seed", &options.seed)];
    let numbers = numbers.into_iter().filter_map(|(key, text)| Some((key.to_owned(), parse_value(text.as_ref()?))));
    let env = options.env.clone().map(|name| ("env".to_owned(), name.into()));
    let policy = TrainedPolicy::open(&options.run, numbers.chain(env).collect())?;
    let (settings, stop) = (&policy.settings, CancellationToken::new());
    let env = &settings.acting().env;
    if env.is_empty() {
        return Err(Failure::usage(
            "this run had no environment; name one with --env, or answer clients with `covey serve`",
        ));
    }
    let envs = open_environments(settings.acting(), &stop)?;
    if !envs.schema().is_like(&policy.schema) {
        return Err(Failure::other(format!("{env:?} has other spaces than those that this policy was trained on")));
    }
    let mut evaluator = Evaluator::new(envs, settings.acting().clone(), &policy.algorithm, stop);
    evaluator.load(&policy.weights).map_err(|error| policy.unusable(error))?;

    let evaluation = match &options.record {
        Some(path) => {
            let (evaluation, episodes) = evaluator.record()?;
            super::export::write_steps(path, &policy.schema, &episodes).map(|()| evaluation)?
        }
        None => evaluator.evaluate()?,
    };
    if !options.json {
        return terminal::print(evaluation);
    }
    let mut report = json!(evaluation.scores());
    (report["algo"], report["env"], report["returns"]) =
        (json!(settings.algo()), json!(env), json!(evaluation.returns));
    terminal::print(report)
}
