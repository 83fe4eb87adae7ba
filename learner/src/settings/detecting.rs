//! Filling in the `[detected]` table, from what the environment turns out to be.

use covey_actor::{Environments, open_environments};
use covey_proto::ActionMask;
use tokio_util::sync::CancellationToken;

use super::Settings;
use super::layers::{self, Leaf, is_within, leaves};
use crate::error::LearnerError;

pub const IS_ATARI: &str = "detected.atari";
const ACTION_DTYPE: &str = "detected.action_dtype";
pub const HAS_MASK: &str = "detected.action_mask";
pub const AGENTS: &str = "detected.agents";

impl Settings {
    /// Opens the environment, and gives these settings with what it turned out to be. It blocks.
    #[doc(hidden)]
    pub fn detecting(&self, stop: &CancellationToken) -> Result<(Self, Box<dyn Environments>), LearnerError> {
        // The settings may come from a run on another environment.
        let mut settings = self.with_detected(IS_ATARI, false.into())?.with_detected(HAS_MASK, false.into())?;
        let open = |Self { acting, run, .. }: &Self| {
            open_environments(&if run.use_masks { acting.looking_for_masks() } else { acting.clone() }, stop)
        };
        let mut envs = open(&settings)?;
        if envs.traits().is_atari {
            settings = settings.with_detected(IS_ATARI, true.into())?;
            drop(envs);
            envs = open(&settings)?;
        }
        let traits = envs.traits();
        let agents = traits.vector_size.filter(|_| traits.has_agents).unwrap_or(1);
        for (key, value) in [
            (ACTION_DTYPE, traits.action_dtype.unwrap_or("float32".into()).into()),
            (HAS_MASK, envs.schema().mask().is_some().into()),
            (AGENTS, (agents as i64).into()),
        ] {
            settings = settings.with_detected(key, value)?;
        }
        Ok((settings, envs))
    }

    /// These settings, with what their declared spaces turn out to be.
    pub(crate) fn detecting_in_spaces(&self) -> Result<Self, LearnerError> {
        let name = ActionMask::IN_OBSERVATION;
        let with_field =
            self.spaces.clone().filter(|schema| schema.observation().iter().any(|field| field.name == name));
        let masked = with_field.filter(|_| self.run.use_masks).map(|schema| schema.with_mask(name));
        match &masked {
            Some(Ok(_)) => tracing::info!("{name} is an action mask, so no action that it forbids is played"),
            Some(Err(error)) => tracing::warn!("{error}, so it is only observed"),
            None => {}
        }
        self.with_detected(HAS_MASK, masked.is_some_and(|masked| masked.is_ok()).into())
    }

    pub(super) fn detected(&self) -> impl Iterator<Item = Leaf> {
        leaves(&self.table).into_iter().filter(|(key, _)| is_within(key, &["detected"]))
    }

    fn with_detected(&self, key: &str, value: toml::Value) -> Result<Self, LearnerError> {
        Ok(if layers::get(&self.table, key) == Some(&value) { self.clone() } else { self.with(key, value)? })
    }
}
