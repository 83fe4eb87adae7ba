//! What an update family must provide.

use std::sync::Arc;

use covey_proto::Invalid;
use serde::de::DeserializeOwned;

use super::{Agent, Policy};
use crate::base::settings::{SharedSettings, read_settings};
use crate::base::{ActionKind, Random};
use crate::data::AgentSpec;
use crate::data::rollouts::Rounds;

/// A family's own settings, from which it builds both sides.
pub trait AgentBuilder: Send + Sync {
    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid>;

    /// Refuses spaces that it cannot handle, or sizes that would not fit in memory.
    fn check_fits(&self, spec: &AgentSpec) -> Result<(), Invalid>;

    fn agent(&self, spec: AgentSpec, random: Random) -> Box<dyn Agent>;

    fn policy(&self, spec: AgentSpec, random: Random) -> Box<dyn Policy>;

    /// `None` if it learns from replay.
    fn rounds(&self) -> Option<Rounds> {
        None
    }

    /// Independent batches in one update.
    fn draws(&self) -> usize {
        1
    }
}

/// A preset that says `family = "MODULE"` gets that module's `FAMILY`, which is one of these.
#[derive(Debug)]
pub struct Family {
    pub actions: &'static [ActionKind],
    /// Weakest first.
    pub parts: &'static [Part],
    pub is_on_policy: bool,
    pub is_tabular: bool,
    pub read: fn(&toml::Table) -> Result<Arc<dyn AgentBuilder>, Invalid>,
}

/// A file of `presets/parts/`: keys with their defaults, and comments that say what they mean.
#[derive(Debug, Clone, Copy)]
pub struct Part {
    pub name: &'static str,
    pub text: &'static str,
}

macro_rules! parts {
    ($($name:literal),+) => {
        &[$($crate::agent::Part {
            name: $name,
            text: include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/presets/parts/", $name, ".toml")),
        }),+]
    };
}
pub(crate) use parts;

impl Family {
    /// For a family whose networks learn from replay.
    pub const fn of<Own: AgentBuilder + DeserializeOwned + 'static>(
        actions: &'static [ActionKind],
        parts: &'static [Part],
    ) -> Self {
        Self { actions, parts, is_on_policy: false, is_tabular: false, read: read::<Own> }
    }
}

fn read<Own: AgentBuilder + DeserializeOwned + 'static>(
    settings: &toml::Table,
) -> Result<Arc<dyn AgentBuilder>, Invalid> {
    Ok(Arc::new(read_settings::<Own>(settings)?))
}
