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
    if options.algo.as_deref() == Some(Preset::AUTO) {
        let page = |preset: Preset| {
            let name = preset.name;
            format!("auto may take `{name}`.\n\n{}", covey_learner::reference(Some(preset)))
        };
        let pages: Vec<_> = Preset::of_auto().into_iter().map(page).collect();
        return terminal::print(pages.join("\n").trim_end());
    }
    let preset = options.algo.as_deref().map(Preset::named).transpose()?;
    terminal::print(covey_learner::reference(preset).trim_end())
}
