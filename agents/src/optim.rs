//! Gradient steps: a network with its optimizer and its target networks.

mod anchor;
pub mod step;
mod targets;
mod train_state;

pub use anchor::Anchor;
pub use targets::prune;
pub use train_state::{Trained, descend_together, gradients_of};
