//! Measuring a policy's returns and its critic's bias, on episodes that never enter replay.

pub mod bias;
mod episodes;
pub mod evaluator;
pub mod scores;
