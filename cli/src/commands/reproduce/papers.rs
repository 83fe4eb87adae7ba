//! One experiment for each paper, in a file that has the paper's name on the command line.
//!
//! A paper's file never imports another paper's. What several papers need is in `runner`, `datasets`, `measures` and
//! `settings`.
//!
//! A claim, its control, its margin and its number of seeds are fixed before the default seeds are run. To work on an
//! experiment, pass `--first-seed 0`.

mod aqe;
mod asymq;
mod bac;
mod coop;
mod cramer;
mod cvar_var;
mod d2ac;
mod dacer2;
mod double_sor;
mod dsac;
mod gmac;
mod grac;
mod hanq;
mod mb_bac;
mod mc_clt;
mod meanq;
mod pacer;
mod pruned_q;
mod splines;

use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::failure::Failure;

pub struct Paper {
    /// The paper's name on the command line.
    pub name: &'static str,
    /// The number of seeds, unless `--seeds` gives another. It follows the cost of a trial, and is at least five.
    pub seeds: u64,
    pub experiment: fn(&ExperimentRunner) -> Result<Vec<Finding>, Failure>,
}

/// The quickest experiment comes first.
pub static PAPERS: [Paper; 19] = [
    Paper { name: "double-sor", seeds: 20, experiment: double_sor::run },
    Paper { name: "pruned-q", seeds: 200, experiment: pruned_q::run },
    Paper { name: "asymq", seeds: 20, experiment: asymq::run },
    Paper { name: "coop", seeds: 20, experiment: coop::run },
    Paper { name: "cramer", seeds: 20, experiment: cramer::run },
    Paper { name: "d2ac", seeds: 10, experiment: d2ac::run },
    Paper { name: "gmac", seeds: 10, experiment: gmac::run },
    Paper { name: "mc-clt", seeds: 10, experiment: mc_clt::run },
    Paper { name: "dsac", seeds: 10, experiment: dsac::run },
    Paper { name: "pacer", seeds: 10, experiment: pacer::run },
    Paper { name: "splines", seeds: 5, experiment: splines::run },
    Paper { name: "dacer2", seeds: 5, experiment: dacer2::run },
    Paper { name: "grac", seeds: 5, experiment: grac::run },
    Paper { name: "hanq", seeds: 5, experiment: hanq::run },
    Paper { name: "bac", seeds: 10, experiment: bac::run },
    Paper { name: "meanq", seeds: 10, experiment: meanq::run },
    Paper { name: "aqe", seeds: 10, experiment: aqe::run },
    Paper { name: "mb-bac", seeds: 5, experiment: mb_bac::run },
    Paper { name: "cvar-var", seeds: 5, experiment: cvar_var::run },
];
