//! Filling in the `[detected]` table, from what the environment turns out to be.

use covey_actor::{Environments, open_environments};
use tokio_util::sync::CancellationToken;

use super::Settings;
use super::layers::{self, Leaf, is_within, leaves};
use crate::error::LearnerError;

pub const IS_ATARI: &str = "detected.atari";
const ACTION_DTYPE: &str = "detected.action_dtype";

impl Settings {
    /// Opens the environment, and gives these settings with what it turned out to be. It blocks.
    #[doc(hidden)]
    pub fn detecting(&self, stop: &CancellationToken) -> Result<(Self, Box<dyn Environments>), LearnerError> {
        // The settings may come from a run on another environment.
        let mut settings = self.with_detected(IS_ATARI, false.into())?;
        let mut envs = open_environments(&settings.acting, stop)?;
        if envs.traits().is_atari {
            settings = settings.with_detected(IS_ATARI, true.into())?;
            drop(envs);
            envs = open_environments(&settings.acting, stop)?;
        }
        let action_dtype = envs.traits().action_dtype.unwrap_or("float32".into());
        Ok((settings.with_detected(ACTION_DTYPE, action_dtype.into())?, envs))
    }

    pub(super) fn detected(&self) -> impl Iterator<Item = Leaf> {
        leaves(&self.table).into_iter().filter(|(key, _)| is_within(key, &["detected"]))
    }

    fn with_detected(&self, key: &str, value: toml::Value) -> Result<Self, LearnerError> {
        Ok(if layers::get(&self.table, key) == Some(&value) { self.clone() } else { self.with(key, value)? })
    }
}
