//! Value functions and their losses, scalar and distributional, for any family of algorithms.

mod critic;
mod critic_loss;
pub mod distributional;
mod policy_value;
pub mod relaxation;
pub mod value_loss;

pub use critic::{Critic, CriticSettings, CriticShape};
pub use critic_loss::{Asymmetry, CriticLoss, Loss};
pub use policy_value::PolicyValue;
