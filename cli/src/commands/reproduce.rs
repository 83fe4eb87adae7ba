//! `covey reproduce`: each paper's cheapest experiment, beside its control.

mod datasets;
mod deep;
mod distributions;
mod finding;
mod on_policy;
mod policies;
mod runner;
mod tabular;
mod two_peaks;

use clap::Args;
use covey_agents::nearest;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::terminal;
use finding::Finding;
use runner::Lab;

type Experiment = fn(&Lab) -> Result<Vec<Finding>, Failure>;

/// Each paper's name, its usual number of seeds and its experiment, the quickest first.
const PAPERS: [(&str, u64, Experiment); 18] = [
    ("double-sor", 10, tabular::double_sor),
    ("pruned-q", 50, tabular::pruned_q),
    ("asymq", 5, deep::asymq),
    ("coop", 10, two_peaks::coop),
    ("cramer", 10, distributions::cramer),
    ("d2ac", 5, distributions::d2ac),
    ("gmac", 5, on_policy::gmac),
    ("mc-clt", 5, on_policy::mc_clt),
    ("dsac", 5, policies::dsac),
    ("pacer", 5, policies::pacer),
    ("splines", 3, distributions::splines),
    ("dacer2", 3, policies::dacer2),
    ("grac", 6, deep::grac),
    ("hanq", 3, deep::hanq),
    ("bac", 5, deep::bac),
    ("meanq", 3, deep::meanq),
    ("aqe", 3, deep::aqe),
    ("cvar-var", 5, on_policy::cvar_var),
];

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
    let names = PAPERS.map(|(name, ..)| name);
    if let Some(unknown) = options.paper.as_deref().filter(|name| !names.contains(name)) {
        let hint = nearest(unknown, names).map(|near| format!(" (did you mean {near:?}?)")).unwrap_or_default();
        return Err(Failure::usage(format!(
            "there is no paper {unknown:?}{hint}; the papers are {}",
            names.join(", ")
        )));
    }
    for (paper, seeds, experiment) in
        PAPERS.into_iter().filter(|(name, ..)| options.paper.as_ref().is_none_or(|only| only == name))
    {
        let seeds = options.seeds.map_or(seeds, u64::from);
        tracing::info!("reproducing {paper} on {seeds} seeds");
        for Finding { claim, measure, arms, holds } in experiment(&Lab::new(seeds, stop)?)? {
            if options.json {
                let arms: Vec<_> = arms
                    .iter()
                    .map(|arm| json!({ "name": arm.name, "mean": arm.mean(), "values": arm.values }))
                    .collect();
                terminal::print(
                    json!({ "paper": paper, "claim": claim, "measure": measure, "arms": arms, "held": holds }),
                )?;
            } else {
                let arms: String = arms.iter().map(|arm| format!("\n    {arm}")).collect();
                let verdict = if holds { "held" } else { "DID NOT HOLD" };
                terminal::print(format!(
                    "{paper}: {claim}\n  {measure}; mean +- standard error of {seeds} seeds:{arms}\n  {verdict}\n"
                ))?;
            }
        }
    }
    Ok(())
}
