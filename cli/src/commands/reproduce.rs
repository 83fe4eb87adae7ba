//! `covey reproduce`: each paper's cheapest experiment, beside its control.

mod datasets;
mod finding;
mod measures;
mod papers;
mod runner;
mod settings;

use clap::Args;
use covey_agents::nearest;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::terminal;
use finding::Finding;
use papers::{PAPERS, Paper};
use runner::ExperimentRunner;

#[derive(Args)]
pub struct Options {
    /// Such as meanq, dsac or cramer; a wrong name lists them all [default: all]
    paper: Option<String>,
    /// Use the seeds below this number [default: each experiment's own]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(2..))]
    seeds: Option<u16>,
    /// Print one JSON object for each claim
    #[arg(long)]
    json: bool,
}

/// A claim that does not hold is a result, and not a failure.
pub fn run(options: &Options, stop: &CancellationToken) -> Result<(), Failure> {
    let papers = match &options.paper {
        Some(name) => std::slice::from_ref(paper_named(name)?),
        None => &PAPERS,
    };
    for paper in papers {
        let seeds = options.seeds.map_or(paper.seeds, u64::from);
        tracing::info!("reproducing {} on {seeds} seeds", paper.name);
        let findings = (paper.experiment)(&ExperimentRunner::new(seeds, stop)?)?;
        for finding in &findings {
            if options.json {
                terminal::print(to_json(paper.name, finding))?;
            } else {
                terminal::print(to_text(paper.name, finding, seeds))?;
            }
        }
    }
    Ok(())
}

fn paper_named(name: &str) -> Result<&'static Paper, Failure> {
    if let Some(paper) = PAPERS.iter().find(|paper| paper.name == name) {
        return Ok(paper);
    }
    let names = PAPERS.each_ref().map(|paper| paper.name);
    let hint = nearest(name, names).map(|near| format!(" (did you mean {near:?}?)")).unwrap_or_default();
    Err(Failure::usage(format!("there is no paper {name:?}{hint}; the papers are {}", names.join(", "))))
}

fn to_json(paper: &str, Finding { claim, measure, arms, holds }: &Finding) -> Value {
    let arms: Vec<_> =
        arms.iter().map(|arm| json!({ "name": arm.name, "mean": arm.mean(), "values": arm.values })).collect();
    json!({ "paper": paper, "claim": claim, "measure": measure, "arms": arms, "held": holds })
}

fn to_text(paper: &str, Finding { claim, measure, arms, holds }: &Finding, seeds: u64) -> String {
    let arms: String = arms.iter().map(|arm| format!("\n    {arm}")).collect();
    let verdict = if *holds { "held" } else { "DID NOT HOLD" };
    format!("{paper}: {claim}\n  {measure}; mean +- standard error of {seeds} seeds:{arms}\n  {verdict}\n")
}
