//! `covey reproduce`: each paper's cheapest experiment, beside its control.

mod datasets;
mod finding;
mod measures;
mod papers;
mod printing;
mod runner;
mod settings;
mod verdict;

use clap::Args;
use covey_agents::nearest;
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::terminal;
use papers::{PAPERS, Paper};
use runner::ExperimentRunner;

#[derive(Args)]
pub struct Options {
    /// Such as meanq, dsac or cramer; a wrong name lists them all [default: all]
    paper: Option<String>,
    /// How many seeds each arm gets [default: each experiment's own number]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(2..))]
    seeds: Option<u16>,
    /// The first of those seeds; no setting was tuned on 1000 or above
    #[arg(long, value_name = "N", default_value_t = 1000)]
    first_seed: u32,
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
        let seed_count = options.seeds.map_or(paper.seeds, u64::from);
        let first_seed = u64::from(options.first_seed);
        let seeds = first_seed..first_seed + seed_count;
        tracing::info!("reproducing {} on {seed_count} seeds", paper.name);
        let findings = (paper.experiment)(&ExperimentRunner::new(seeds.clone(), stop)?)?;
        for finding in &findings {
            if options.json {
                terminal::print(printing::to_json(paper.name, finding, &seeds))?;
            } else {
                terminal::print(printing::to_text(paper.name, finding, &seeds))?;
            }
        }
        if !options.json {
            terminal::print(printing::departures_to_text(paper.name, &findings))?;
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
