//! Whole-system tests: they run the `covey` binary as a user would. `tests/run` sets up Python for them.

mod cluster;
mod command_line;
mod gymnasium;
mod harness;
mod learning;
mod run_folder;
