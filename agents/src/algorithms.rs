//! The families of algorithms. Each is one update rule, which its presets configure. No family imports another.

pub mod actor_critic;
pub mod coop;
pub mod grac;
pub mod hanq;
pub mod iql;
pub mod on_policy;
pub mod q_learning;
pub mod tabular;
