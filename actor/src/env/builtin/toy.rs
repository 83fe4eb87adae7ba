//! Small tasks that each show one property of an algorithm, such as its bias or its attitude to risk.

pub mod bandits;
pub mod chains;
pub mod maze;
pub mod plane;
pub mod windy_grid;
