//! Whole-system tests: they run the `covey` binary as a user would. `tests/run` sets up Python for them.

mod access;
mod actions;
mod adapt;
mod advice;
mod bias;
mod check;
mod cluster;
mod command_line;
mod demonstrations;
mod distance;
mod faults;
mod games;
mod gymnasium;
mod harness;
mod hindsight;
mod layers;
mod learning;
mod limits;
mod masks;
mod memory;
mod on_policy;
mod orchestration;
mod own_env;
mod relay;
mod released_names;
mod reproduce;
mod results;
mod resume;
mod run_folder;
mod trainer;
mod vector_env;
#[allow(dead_code, reason = "included for its own tests")]
#[path = "../cli/src/commands/reproduce/verdict.rs"]
mod verdict;
