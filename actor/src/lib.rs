//! Environments, and the loops that play a policy in them: for experience and for evaluation.

mod acting;
mod action_stream;
mod bias;
mod environment;
mod episode_quota;
mod episodes;
mod evaluation;
mod frames;
mod goal_judge;
mod link;
mod membership;
mod parameters;
mod playing;
mod policy_file;
mod recorder;
mod scores;
mod settings;

pub use acting::{Actor, ActorOptions, Tally};
pub use action_stream::PolicyService;
pub use bias::Bias;
pub use environment::{
    EnvError, Environments, GOAL_FIELDS, NOISE_ENV, Observation, Outcome, open_environments, open_filmed,
};
pub use evaluation::Evaluator;
pub use goal_judge::GoalJudge;
pub use link::{LearnerLink, ParameterStream};
pub use membership::{ActorError, Route};
pub use policy_file::PolicyFile;
pub use scores::{Evaluation, Scores};
pub use settings::ActingSettings;
