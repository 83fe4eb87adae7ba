//! What a family of algorithms must provide.

use std::sync::Arc;

use covey_proto::Invalid;
use serde::de::DeserializeOwned;

use super::{Agent, Policy};
use crate::base::settings::{SharedSettings, read_settings};
use crate::base::{ActionKind, Random};
use crate::data::AgentSpec;
use crate::data::rollouts::Rounds;

/// A family's own settings, from which it builds its [`Agent`] and its [`Policy`].
pub trait AgentBuilder: Send + Sync {
    /// Refuses settings that make no sense, alone or together.
    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid>;

    /// Refuses spaces that it cannot handle, or sizes that would not fit in memory.
    fn check_fits(&self, spec: &AgentSpec) -> Result<(), Invalid>;

    fn agent(&self, spec: AgentSpec, random: Random) -> Box<dyn Agent>;

    fn policy(&self, spec: AgentSpec, random: Random) -> Box<dyn Policy>;

    /// How its rounds of fresh steps are gathered, or `None` if it learns from replay.
    fn rounds(&self) -> Option<Rounds> {
        None
    }

    /// The number of independent batches in one update.
    fn batches_per_update(&self) -> usize {
        1
    }

    /// The number of updates between two fits of its model, if it has one.
    fn model_period(&self, _: &SharedSettings) -> Option<u64> {
        None
    }

    /// The number of networks that act together, each with a memory of its own.
    fn acting_members(&self) -> usize {
        1
    }

    /// An action of several choices is flattened to one, if they have at most this many combinations.
    fn max_flattened(&self) -> usize {
        if self.rounds().is_some() { 0 } else { Family::MAX_FLATTENED }
    }
}

/// A preset that says `family = "MODULE"` gets that module's `FAMILY`, which is one of these.
#[derive(Debug)]
pub struct Family {
    /// The kinds of action space that it handles.
    pub actions: &'static [ActionKind],
    /// The files that give its keys their defaults. A later one overrides an earlier one.
    pub parts: &'static [Part],
    pub is_on_policy: bool,
    pub is_tabular: bool,
    /// Whether it can give each of an action's choices outputs of its own. Otherwise they are flattened to one.
    pub has_branches: bool,
    pub has_memory: bool,
    /// Reads the family's own settings from those of a run.
    pub read: fn(&toml::Table) -> Result<Arc<dyn AgentBuilder>, Invalid>,
}

/// A file of `presets/parts/`: keys with their defaults, and comments that say what they mean.
#[derive(Debug, Clone, Copy)]
pub struct Part {
    pub name: &'static str,
    pub text: &'static str,
}

/// The [`Part`]s with these names, whose text is compiled into the binary.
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
    /// The most combinations of choices that are ever flattened to one.
    pub const MAX_FLATTENED: usize = 4096;

    /// A family whose networks learn from replay.
    pub const fn of<Builder: AgentBuilder + DeserializeOwned + 'static>(
        actions: &'static [ActionKind],
        parts: &'static [Part],
    ) -> Self {
        Self {
            actions,
            parts,
            is_on_policy: false,
            is_tabular: false,
            has_branches: false,
            has_memory: false,
            read: read::<Builder>,
        }
    }
}

fn read<Builder: AgentBuilder + DeserializeOwned + 'static>(
    settings: &toml::Table,
) -> Result<Arc<dyn AgentBuilder>, Invalid> {
    Ok(Arc::new(read_settings::<Builder>(settings)?))
}
