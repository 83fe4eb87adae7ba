//! `covey algos`: the list of presets.

use clap::Args;
use covey_agents::Preset;
use serde_json::json;

use crate::failure::Failure;
use crate::terminal;

#[derive(Args)]
pub struct Options {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options) -> Result<(), Failure> {
    if options.json {
        let entries = Preset::all().map(|preset| {
            json!({
                "name": preset.name, "actions": preset.actions(), "tabular": preset.is_tabular(),
                "on_policy": preset.is_on_policy(), "about": preset.about,
            })
        });
        return terminal::print(format!("{:#}", entries.collect::<serde_json::Value>()));
    }
    let line = |preset: Preset| {
        let actions: Vec<String> = preset.actions().iter().map(ToString::to_string).collect();
        format!("{:<15}{:<22}{}", preset.name, actions.join(", "), preset.about)
    };
    terminal::print(Preset::all().map(line).collect::<Vec<_>>().join("\n"))
}
