//! Showing runs to people: the dashboard, and comparisons over seeds. Pages are made here whole, charts included,
//! and load nothing from anywhere else.

mod axis;
mod chart;
mod comparison;
mod dashboard;
mod history;
mod numbers;
mod shell;
mod statistics;

pub use comparison::{Comparison, Trial};
pub use dashboard::{Dashboard, Subject, time_left};
pub use history::History;
pub use numbers::duration;
pub use shell::SCRIPT;
