//! Gradient steps: a network with its optimizer and its target networks.

mod anchor;
pub mod step;
mod targets;
mod train_state;

pub use anchor::Anchor;
pub use targets::prune;
pub use train_state::{TrainState, gradients_of, joint_gradient_step};
