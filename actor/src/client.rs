//! An actor's side of the protocol: the link to the learner, membership of a run, and the stream of parameters.

pub mod link;
pub mod membership;
pub mod parameters;
