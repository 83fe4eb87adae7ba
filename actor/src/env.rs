//! One interface over the built-in environments and Gymnasium's.

mod builtin;
mod gymnasium;
pub mod hindsight_rewards;
mod host;
mod noise;
mod pipe;
mod python;
pub mod sharing;
mod vigil;
mod worker;

use std::path::Path;

use covey_proto::transport::printable;
use covey_proto::{Ending, Schema, v1};
use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use crate::settings::ActingSettings;
pub use noise::NOISE_ENV;
use sharing::SharingTrial;

/// The achieved and the desired goal, as Gymnasium's goal environments name them.
pub const GOAL_FIELDS: [&str; 2] = ["observation.achieved_goal", "observation.desired_goal"];

/// One row for each observation field.
pub type Observation = Vec<Vec<u8>>;

/// What one step of one environment led to.
#[derive(Debug, Clone)]
pub struct Outcome {
    /// The next observation. After the last step of an episode it is the final one, not the first of the next.
    pub observation: Observation,
    pub reward: f64,
    pub ending: Ending,
    /// Whether an Atari game took a life and goes on.
    pub lost_life: bool,
    /// Whether the task is solved at this step, if the environment says.
    pub succeeded: Option<bool>,
}

impl Outcome {
    /// The reward and the ending that the learner sees.
    pub(crate) fn as_in_replay(&self, settings: &ActingSettings) -> (f64, Ending) {
        let reward = settings.clip_reward(self.reward);
        let ending = if self.lost_life && settings.end_on_life_loss { Ending::Terminated } else { self.ending };
        (reward, ending)
    }
}

/// What came of giving one copy an action.
#[doc(hidden)]
#[derive(Debug, Clone, Default)]
pub struct Step {
    /// It is `None` if the action was not played, because the copy was absent, being reset or had to be restarted.
    pub(crate) outcome: Option<Outcome>,
    /// The first observation of an episode that the copy has begun by itself.
    pub(crate) next_episode: Option<Observation>,
    pub(crate) absence: Option<Absence>,
}

/// Why one of a game's agents is not playing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Absence {
    MayYetJoin,
    OutOfThisGame,
}

/// What is known of an environment besides its spaces.
#[doc(hidden)]
#[derive(Debug, Clone, Default, Deserialize)]
#[non_exhaustive]
pub struct EnvTraits {
    /// What is likely to spoil a run's results.
    pub warnings: Vec<String>,
    /// What covey has made of something unusual.
    pub notes: Vec<String>,
    /// Whether it is an Atari game that its user has not preprocessed.
    pub is_atari: bool,
    /// NumPy's name for the dtype of its actions, if they are a `Box` of whole numbers.
    pub action_dtype: Option<String>,
    /// A vector environment has this many copies. They are reset together, and then begin each episode by themselves.
    /// A copy that is left out of a step is of no use until the next reset.
    pub vector_size: Option<usize>,
    /// Whether it is a game of several agents. It then acts as a vector environment, with a copy for each agent.
    pub has_agents: bool,
}

impl EnvTraits {
    pub fn log(&self, settings: &ActingSettings) {
        let env = settings.env_label();
        self.warnings.iter().for_each(|warning| tracing::warn!("environment {env:?}: {}", printable(warning)));
        self.notes.iter().for_each(|note| tracing::info!("environment {env:?}: {}", printable(note)));
        if let Some(size) = self.vector_size.filter(|&size| size != settings.envs && !self.has_agents) {
            tracing::info!(
                "environment {env:?} is a vector of {size} copies, which take the place of envs and eval.envs"
            );
        }
    }
}

/// Copies of one environment, numbered from 0.
pub trait Environments: Send {
    fn schema(&self) -> &Schema;

    /// The steps after which an episode is truncated, if the environment has registered such a limit.
    fn time_limit(&self) -> Option<u64> {
        None
    }

    /// Starts an episode in each of these copies, making any that is new. A copy's first reset has a seed.
    fn reset(&mut self, envs: &[(usize, Option<u32>)]) -> Result<Vec<Observation>, EnvError>;

    /// Plays one row of the `actions` column in each of these copies, all of which are in mid-episode.
    fn step(&mut self, envs: &[usize], actions: &[u8]) -> Result<Vec<Outcome>, EnvError>;

    #[doc(hidden)]
    fn traits(&self) -> EnvTraits {
        EnvTraits::default()
    }

    /// Does [`Self::step`], for copies that may begin an episode by themselves.
    #[doc(hidden)]
    fn advance(&mut self, envs: &[usize], actions: &[u8]) -> Result<Vec<Step>, EnvError> {
        let taken = |outcome| Step { outcome: Some(outcome), ..Step::default() };
        Ok(self.step(envs, actions)?.into_iter().map(taken).collect())
    }

    /// The sums of the numbers that steps have reported in `info` since the last call.
    #[doc(hidden)]
    fn take_info(&mut self) -> Result<Vec<v1::InfoSum>, EnvError> {
        Ok(Vec::new())
    }

    /// Tries whether copies can share a process, if the question arises. The first copy must then be reset.
    #[doc(hidden)]
    fn try_sharing(&mut self) -> Result<Option<SharingTrial>, EnvError> {
        Ok(None)
    }

    /// The reward for each row of a column of achieved goals and one of desired ones, or `None` if the
    /// environment cannot compute it.
    fn goal_rewards(&mut self, _goals: [&[u8]; 2]) -> Result<Option<Vec<f64>>, EnvError> {
        Ok(None)
    }

    /// Completes the video, if one is being made.
    fn finish(&mut self) -> Result<(), EnvError> {
        Ok(())
    }

    /// The state of every copy, if this kind of environment can give it.
    fn state(&self) -> Option<ciborium::Value> {
        None
    }

    /// Restores what [`Self::state`] gave for as many copies. Returns false if it does not fit.
    fn restore(&mut self, _state: &ciborium::Value) -> bool {
        false
    }
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("environment {env:?}: {cause}")]
pub struct EnvError {
    env: String,
    cause: String,
    /// Whether the settings ask for something that cannot be had, and the environment itself is not broken.
    pub is_bad_setting: bool,
    /// The copy that failed as it was made or first reset, if that is what happened.
    starting_copy: Option<usize>,
}

impl EnvError {
    pub(crate) fn failed(env: &str, cause: impl Into<String>) -> Self {
        Self { env: env.to_owned(), cause: cause.into(), is_bad_setting: false, starting_copy: None }
    }

    pub(crate) fn bad_setting(env: &str, cause: impl Into<String>) -> Self {
        Self { is_bad_setting: true, ..Self::failed(env, cause) }
    }

    fn with_note(self, note: &str) -> Self {
        Self { cause: format!("{}\n{note}", self.cause), ..self }
    }

    fn while_starting(self, copy: usize) -> Self {
        Self { starting_copy: Some(copy), ..self }
    }

    /// If a copy of this `owner`'s could not start, says which. A licence or a device may allow only one.
    pub(crate) fn beside_other_copies(self, owner: &str) -> Self {
        let Some(copy) = self.starting_copy.filter(|_| !self.is_bad_setting) else { return self };
        self.with_note(&format!(
            "That was copy {} of {owner}, as it started. A run makes several copies. If only one may exist, set \
             eval.episodes=0 and keep to one actor with envs=1; `covey eval` then needs eval.envs=1.",
            copy + 1
        ))
    }
}

/// Opens a built-in environment if there is one of that name, and otherwise Gymnasium's.
/// `stop` ends any wait for an environment that is slow to answer.
pub fn open_environments(
    settings: &ActingSettings,
    stop: &CancellationToken,
) -> Result<Box<dyn Environments>, EnvError> {
    let name = &settings.env;
    if name == NOISE_ENV {
        return Ok(Box::new(noise::Noise::new()));
    }
    if let Some(envs) = builtin::named(name) {
        let for_python = [
            ("env_kwargs", !settings.env_kwargs.is_empty()),
            ("wrappers", !settings.wrappers.is_empty()),
            ("max_episode_steps", settings.max_episode_steps > 0),
            ("action_bounds", !settings.action_bounds.is_empty()),
        ];
        if let Some((key, _)) = for_python.into_iter().find(|&(_, is_given)| is_given) {
            let problem = format!("the built-in version takes no {key}; ask for Gymnasium's as \"gymnasium:{name}\"");
            return Err(EnvError::bad_setting(name, problem));
        }
        return Ok(envs);
    }
    let with_suggestion = |error: EnvError| match builtin::resembling(name) {
        Some(similar) => EnvError::bad_setting(name, format!("did you mean the built-in {similar:?}? {}", error.cause)),
        None => error,
    };
    Ok(Box::new(gymnasium::Gymnasium::start(settings, None, stop).map_err(with_suggestion)?))
}

/// Opens Gymnasium's environment, even if a built-in one has its name, and films all that copy 0 does.
pub fn open_filmed(
    settings: &ActingSettings,
    video: &Path,
    stop: &CancellationToken,
) -> Result<Box<dyn Environments>, EnvError> {
    if settings.env.starts_with("covey/") {
        return Err(EnvError::bad_setting(&settings.env, "a video needs an environment that Gymnasium can render"));
    }
    Ok(Box::new(gymnasium::Gymnasium::start(settings, Some(video), stop)?))
}
