//! Sorting tasks by size, which decides the `[adapt_to]` tables that apply.

use covey_proto::{Invalid, Schema};

use crate::data::ActionSpace;
use crate::nn::Observations;

/// The most values in an observation and an action, and the most steps, of a small task and of a medium one.
const SMALL: (usize, u64) = (12, 300_000);
const MEDIUM: (usize, u64) = (64, 999_999);
/// An image with more pixels than this goes through DQN's trunk, and keeps its paper's sizes.
const MAX_GRID_PIXELS: usize = 35 * 35;

#[derive(Debug, Clone, Copy)]
pub struct TaskSize {
    /// The names of the `[adapt_to]` tables for this size. A later one overrides an earlier one.
    pub tables: &'static [&'static str],
}

impl TaskSize {
    /// `steps` is the run's length, if the user has set it.
    pub fn of(schema: &Schema, frame_stack: usize, steps: Option<u64>) -> Result<Self, Invalid> {
        let actions = ActionSpace::of(schema)?;
        let observations = Observations::of(schema, frame_stack);
        let values = observations.size() + actions.size();
        let is_within = |(max_values, max_steps)| values <= max_values && steps.unwrap_or(0) <= max_steps;
        let tables: &[&str] = match observations.images().map(|image| image.height * image.width).max() {
            Some(pixels) if pixels > MAX_GRID_PIXELS => &["pixels"],
            Some(_) => &["medium", "grid"],
            None if is_within(SMALL) => &["small"],
            None if is_within(MEDIUM) => &["medium"],
            None => &["large"],
        };
        Ok(Self { tables })
    }
}
