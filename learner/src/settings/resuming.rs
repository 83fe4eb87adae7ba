//! Which settings may change when a run is resumed.

use covey_proto::{Invalid, require};

use super::layers::leaves;
use super::{Settings, Sources};

/// These, and the keys of these tables, do not change what is learned from a step.
const CHANGEABLE: [&str; 17] = [
    "steps",
    "updates",
    "schedule_steps",
    "device",
    "threads",
    "actors",
    "envs",
    "lockstep",
    "env_timeout_seconds",
    "max_idle_seconds",
    "ratio.slack_steps",
    "replay.keep",
    "replay.sync",
    "publish",
    "eval",
    "checkpoint",
    "log",
];

impl Settings {
    /// Settings that a run saved. Keys that covey has gained since take their defaults.
    pub fn stored(text: &str) -> Result<Self, Invalid> {
        let file = text.parse().map_err(|error| Invalid(format!("its settings are not TOML: {error}")))?;
        Self::resolve(&Sources { file, ..Sources::default() })
    }

    /// These settings as a continuation of `earlier`. A longer run keeps the original schedules.
    pub(crate) fn resuming(&self, earlier: &Self) -> Result<Self, Invalid> {
        let [now, then] = [self, earlier].map(|settings| leaves(&settings.table).into_iter().collect::<toml::Table>());
        let show = |value: Option<&toml::Value>| value.map_or("unset".into(), ToString::to_string);
        let is_fixed = |key: &&String| {
            !CHANGEABLE
                .iter()
                .any(|free| key.strip_prefix(free).is_some_and(|rest| rest.is_empty() || rest.starts_with('.')))
        };
        let keys = now.keys().chain(then.keys().filter(|key| !now.contains_key(*key))).filter(is_fixed);
        let changes =
            keys.map(|key| (key, show(then.get(key)), show(now.get(key)))).filter(|(_, then, now)| then != now);
        let changes: Vec<_> =
            changes.take(6).map(|(key, then, now)| format!("{key} was {then} and is now {now}")).collect();
        require!(
            changes.is_empty(),
            "it was made with other settings: {}. Use those, or another --out",
            changes.join("; ")
        );

        require!(
            self.is_offline() == earlier.is_offline(),
            "a run cannot change between offline and online; use another --out"
        );

        let mut file = self.table.clone();
        if self.run.schedule_steps == 0 && earlier.schedule_steps() != self.length() {
            file.insert("schedule_steps".into(), (earlier.schedule_steps() as i64).into());
        }
        Self::resolve(&Sources { file, ..Sources::default() })
    }

    pub(crate) fn takes_turns_like(&self, other: &Self) -> bool {
        let turns = |settings: &Self| {
            (settings.run.lockstep, settings.run.actors, settings.acting.envs, settings.run.ratio.slack_steps)
        };
        turns(self) == turns(other)
    }
}
