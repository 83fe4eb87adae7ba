//! Environments, and the loops that play a policy in them: for experience and for evaluation.
//!
//! The modules are layers, listed lowest first. Each imports only from those before it.
//!
//! 1. `settings`: the settings that acting needs.
//! 2. `policy_file`: the file that holds a trained policy.
//! 3. `env`: the built-in environments and Gymnasium's, behind one interface.
//! 4. `frame_stack`: the latest observations of each environment, as the policy sees them.
//! 5. `error`: why an actor ended before its run did.
//! 6. `client`: an actor's side of the protocol with the learner.
//! 7. `collect`: the [`Actor`], which collects experience for replay.
//! 8. `eval`: the [`Evaluator`], which measures a policy.
//! 9. `action_stream`: the [`PolicyService`], which acts for environments that clients run themselves.

mod action_stream;
mod client;
mod collect;
mod env;
mod error;
mod eval;
mod frame_stack;
mod policy_file;
mod settings;

pub use action_stream::PolicyService;
pub use client::link::{LearnerLink, ParameterStream};
pub use client::membership::Route;
pub use collect::actor::{Actor, ActorOptions, Tally};
pub use collect::survey::EpisodeLength;
#[doc(hidden)]
pub use env::EnvTraits;
pub use env::hindsight_rewards::HindsightRewards;
pub use env::{EnvError, Environments, GOAL_FIELDS, NOISE_ENV, Observation, Outcome, open_environments, open_filmed};
pub use error::ActorError;
pub use eval::bias::Bias;
pub use eval::evaluator::Evaluator;
pub use eval::scores::{Evaluation, Scores, format_return};
#[doc(hidden)]
pub use eval::{inspection::Inspection, progress::EvaluationProgress, ranges::FieldRange, ranges::Range};
#[doc(hidden)]
pub use policy_file::Picked;
pub use policy_file::PolicyFile;
pub use settings::ActingSettings;

#[deprecated(note = "use `HindsightRewards`")]
pub type GoalJudge = HindsightRewards;
