//! The command line. Each command's own options are with the command.

use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use crate::commands::{
    act, actor, algos, bench, check, compare, completions, dashboard, eval, export, fetch, learner, replay, reproduce,
    serve, settings, status, sweep, train,
};
use crate::terminal::LogFormat;

/// Distributed actor-learner training for reinforcement learning.
#[derive(Parser)]
#[command(name = "covey", version, after_help = "Start with: covey train --env Pendulum-v1")]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// How logs are written on standard error
    #[arg(
        long,
        global = true,
        env = "COVEY_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text",
        help_heading = "Logs"
    )]
    pub log_format: LogFormat,
    /// The exit status if SIGTERM or Ctrl-C stops unfinished work, so that an orchestrator can tell that from a failure
    #[arg(long, global = true, value_name = "N", default_value_t = 1, help_heading = "Signals")]
    pub stop_status: u8,
}

#[derive(Subcommand)]
pub enum Command {
    /// Train an agent, with the actors, replay and learner all in this process
    Train(train::Options),
    /// Play an environment briefly, and say what covey makes of it and what could go wrong
    Check(check::Options),
    /// Train every combination of algorithms, settings and seeds
    Sweep(sweep::Options),
    /// Compare runs over their seeds, in a table, a page or a picture
    Compare(compare::Options),
    /// Show a run folder in a browser
    Dashboard(dashboard::Options),
    /// Serve one shard of replay
    Replay(replay::Options),
    /// Train an agent from shards and actors that run elsewhere
    Learner(learner::Options),
    /// Step environments for a learner
    Actor(actor::Options),
    /// Measure the return of a trained policy
    Eval(eval::Options),
    /// Answer the action stream with a trained policy
    Serve(serve::Options),
    /// Save a run's policy as ONNX, or its replay as a dataset
    Export(export::Options),
    /// List the algorithms
    Algos(algos::Options),
    /// Describe every setting
    Settings(settings::Options),
    /// Run a paper's cheapest experiment, and say whether its claim holds
    Reproduce(reproduce::Options),
    /// Show what a running learner or shard is doing
    Status(status::Options),
    /// Copy a run's policy, metrics and summary from a learner or a shard
    Fetch(fetch::Options),
    /// Time the learner, replay or the action stream on this machine
    Bench(bench::Options),
    /// Print a shell's completion script
    Completions(completions::Options),
    /// Answer covey.load with a trained policy
    #[command(hide = true)]
    Act(act::Options),
}

#[derive(Args, Clone, Copy)]
pub struct Patience {
    /// How long to wait for a process that has not started yet, or has gone silent
    #[arg(long = "patience", value_name = "SECONDS", default_value_t = 120, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
}

impl Patience {
    pub fn duration(self) -> Duration {
        Duration::from_secs(self.seconds.into())
    }
}

/// The first item of a flag's list that repeats an earlier one.
pub fn first_repeat<T: PartialEq>(items: &[T]) -> Option<&T> {
    let index = (1..items.len()).find(|&index| items[..index].contains(&items[index]))?;
    Some(&items[index])
}
