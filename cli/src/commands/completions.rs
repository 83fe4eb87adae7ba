//! `covey completions`: a shell's completion script.

use clap::builder::PossibleValuesParser;
use clap::{Arg, Args, CommandFactory};
use clap_complete::Shell;
use covey_agents::Preset;

use crate::arguments::Arguments;
use crate::failure::Failure;
use crate::terminal;

#[derive(Args)]
pub struct Options {
    shell: Shell,
}

pub fn run(options: &Options) -> Result<(), Failure> {
    // Only the completions get the list of presets. The commands have a more helpful error than clap's for a wrong
    // name.
    let with_names = |argument: Arg| match argument.get_id().as_str() {
        "algo" => argument.value_parser(PossibleValuesParser::new(Preset::all().map(|preset| preset.name))),
        _ => argument,
    };
    let mut command = Arguments::command().mut_subcommands(|sub| sub.mut_args(with_names));
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut command, "covey", &mut script);
    terminal::print(String::from_utf8_lossy(&script))
}
