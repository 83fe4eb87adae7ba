//! `covey settings`.

use clap::Args;
use covey_agents::Preset;

use crate::failure::Failure;
use crate::terminal;

#[derive(Args)]
pub struct Options {
    /// Only the settings of this algorithm
    algo: Option<String>,
}

pub fn run(options: &Options) -> Result<(), Failure> {
    terminal::print(covey_learner::reference(options.algo.as_deref().map(Preset::named).transpose()?).trim_end())
}
