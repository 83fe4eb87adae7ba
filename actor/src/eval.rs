//! Measuring a policy's returns and its critic's bias, and looking over an environment, on episodes that never enter
//! replay.

pub mod bias;
mod episodes;
pub mod evaluator;
pub mod inspection;
pub mod progress;
pub mod ranges;
pub mod scores;
