//! Whether an actor of one release can follow the settings of a learner of another.

use covey_agents::Preset;
use covey_proto::{Invalid, require};
use toml::Table;

use super::layers::{self, leaves};
use super::{FORMAT, Settings};

/// An actor of the first release passes over these keys, and so would play another task or play it unsafely.
const UNKNOWN_TO_FIRST_RELEASE: [&str; 4] = ["wrappers", "max_episode_steps", "safe_start", "init"];

impl Settings {
    /// Refuses a learner's settings if they have a format, a method or a key that this release does not know.
    #[doc(hidden)]
    pub fn check_known(table: &Table) -> Result<(), Invalid> {
        let format = table.get("format").and_then(toml::Value::as_integer);
        require!(format == Some(FORMAT.into()), "its settings are not of format {FORMAT}");
        let algo = table.get("algo").and_then(toml::Value::as_str).unwrap_or_default();
        let keys = layers::keys(&Preset::named(algo).map_err(|_| Invalid(format!("it trains {algo:?}")))?);
        for (key, _) in leaves(table) {
            layers::check_known(&key, &keys, algo).map_err(|_| Invalid(format!("it has the setting {key:?}")))?;
        }
        Ok(())
    }

    /// A key that this run uses, and that an actor of the first release would silently pass over.
    pub(crate) fn key_beyond_first_release(&self) -> Option<&'static str> {
        let defaults = layers::defaults(&Preset::named(self.algo()).ok()?);
        let is_used = |key: &&str| self.table.get(*key) != defaults.get(*key);
        UNKNOWN_TO_FIRST_RELEASE.into_iter().find(is_used).filter(|_| !self.acting.env.is_empty())
    }
}
