//! `covey check`: what covey makes of an environment, and what would go wrong in training on it.

use std::path::PathBuf;

use clap::Args;
use covey_actor::{FieldRange, Inspection, Range, format_return};
use covey_learner::{Settings, parse_value};
use covey_proto::Field;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::run_options::{assignment, sources};
use crate::{env_name, terminal};

/// Bounds are listed only for a field with no more elements than this.
const MAX_LISTED_BOUNDS: usize = 8;

#[derive(Args)]
pub struct Options {
    /// An id, FILE.py, FILE.py:NAME or module:NAME, as for `covey train --env`
    env: String,
    /// The steps of the run that you plan, which affect what is chosen for it
    #[arg(long, value_name = "N")]
    steps: Option<String>,
    /// A TOML file of settings
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Any setting, such as env_kwargs.NAME or wrappers; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let mut assignments = vec![("env".to_owned(), env_name::absolute(&options.env).into())];
    assignments.extend(options.steps.iter().map(|steps| ("steps".to_owned(), parse_value(steps))));
    for text in &options.set {
        assignments.push(assignment(text)?);
    }
    let given = Settings::resolve(&sources(options.config.as_deref(), assignments)?)?;
    let stop = CancellationToken::new();
    let (settings, envs) = given.detecting(&stop)?;
    drop(envs);
    let inspection = Inspection::of(settings.acting(), &stop)?;
    let (chosen, choices) = settings.preview(&inspection.schema, inspection.episode_length())?;

    let env = settings.acting().env_label();
    if options.json {
        let mut report = json!(inspection);
        report["env"] = json!(env);
        report["action"] = json!(inspection.schema.action());
        report["action_parts"] = json!(inspection.schema.action_parts());
        report["algo"] = json!(chosen.algo());
        report["budget"] = json!(chosen.length());
        report["choices"] = json!(choices);
        return terminal::print(format!("{report:#}"));
    }
    let mut rows = vec![("environment", env.to_owned())];
    rows.extend(facts(&inspection));
    rows.push(("training", format!("{} steps; {choices}", chosen.length())));
    rows.extend(inspection.notes.iter().map(|note| ("note", note.clone())));
    rows.extend(inspection.hazards.iter().map(|hazard| ("hazard", hazard.clone())));
    if inspection.hazards.is_empty() {
        rows.push(("hazards", "none found".into()));
    }
    let line = |(name, text): &(&str, String)| {
        let text = text.replace(|letter: char| letter.is_control() && letter != '\n', " ");
        format!("{name:<13}{}", text.replace('\n', &format!("\n{:13}", "")))
    };
    terminal::print(rows.iter().map(line).collect::<Vec<_>>().join("\n"))
}

fn facts(inspection: &Inspection) -> Vec<(&'static str, String)> {
    let Inspection { steps, steps_per_second, episode_lengths, returns, rewards, .. } = inspection;
    let mut rows: Vec<_> = inspection.observations.iter().map(|range| ("observation", observed(range))).collect();
    match inspection.schema.action_parts() {
        [] => rows.push(("action", space(inspection.schema.action()))),
        parts => rows.extend(parts.iter().map(|part| ("action", format!("{}{}", part_name(part), space(part))))),
    }
    rows.push(("reward", span(rewards)));
    let limit = inspection.time_limit.map_or("no time limit".into(), |steps| format!("a time limit of {steps} steps"));
    if episode_lengths.count == 0 {
        rows.push(("episodes", format!("none ended in {steps} random steps; {limit}")));
    } else {
        let Range { count, min, mean, max } = episode_lengths;
        rows.push(("episodes", format!("{count} random ones of {min} to {max} steps, mean {mean:.1}; {limit}")));
        rows.push(("return", span(returns)));
    }
    let closing = inspection.close_seconds.map(|seconds| format!("; a copy takes {seconds:.1} s to close"));
    rows.push(("speed", format!("{steps_per_second:.0} steps/s in one copy{}", closing.unwrap_or_default())));
    if !inspection.info_keys.is_empty() {
        let keys: Vec<_> = inspection.info_keys.iter().map(|key| format!("info_{key}")).collect();
        rows.push(("info", format!("logged as {}", keys.join(", "))));
    }
    rows
}

fn span(range: &Range) -> String {
    let [min, max, mean] = [range.min, range.max, range.mean].map(format_return);
    format!("{min} to {max}, mean {mean}")
}

/// A label for a field, unless it is the whole observation.
fn part_name(field: &Field) -> String {
    let name = field.name.split_once('.').map_or(&field.name[..], |(_, part)| part);
    if field.name == "observation" { String::new() } else { format!("{name}: ") }
}

fn observed(range: &FieldRange) -> String {
    let part = part_name(&range.field);
    let spans = range.spans();
    let [least, most] = [spans.min, spans.max].map(format_return);
    let scales = if spans.count > 1 { format!("; its elements vary by {least} to {most}") } else { String::new() };
    format!("{part}{}; seen {}{scales}", space(&range.field), span(&range.values))
}

fn space(field: &Field) -> String {
    if field.categorical && field.elements() == 1 {
        return format!("one of {} choices", field.choices(0));
    }
    let listed = |bounds: &[f64]| bounds.iter().map(|&bound| (bound as f32).to_string()).collect::<Vec<_>>().join(", ");
    let bounds = match field.low.len() {
        1..=MAX_LISTED_BOUNDS => format!(" from {} to {}", listed(&field.low), listed(&field.high)),
        _ => String::new(),
    };
    format!("{} {:?}{bounds}", field.dtype, field.shape)
}
