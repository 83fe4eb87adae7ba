//! `covey settings`: the reference of every setting.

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
    let preset = options.algo.as_deref().map(Preset::named).transpose()?;
    terminal::print(covey_learner::reference(preset).trim_end())
}
