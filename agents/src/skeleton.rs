//! The update skeletons, and what each must provide.

use std::sync::Arc;

use covey_proto::Invalid;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::algorithm::Task;
use crate::settings::SharedSettings;
use crate::{ActionKind, Agent, Policy, Random, Rounds, read_settings};
use crate::{actor_critic, coop, cvar_var, grac, hanq, on_policy, q_learning, tabular};

/// A skeleton's own settings, from which it builds both sides.
pub trait Skeleton: Send + Sync {
    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid>;

    /// Refuses spaces that it cannot handle, or sizes that would not fit in memory.
    fn check_fits(&self, task: &Task) -> Result<(), Invalid>;

    fn agent(&self, task: Task, random: Random) -> Box<dyn Agent>;

    fn policy(&self, task: Task, random: Random) -> Box<dyn Policy>;

    /// `None` if it learns from replay.
    fn rounds(&self) -> Option<Rounds> {
        None
    }

    /// Independent batches in one update.
    fn draws(&self) -> usize {
        1
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    ActorCritic,
    QLearning,
    Coop,
    Grac,
    Hanq,
    Tabular,
    OnPolicy,
    CvarVar,
}

pub struct Entry {
    pub actions: &'static [ActionKind],
    /// Its keys with their defaults: the files of the parts that it takes, and then its own.
    pub files: &'static [&'static str],
    pub read: fn(&toml::Table) -> Result<Arc<dyn Skeleton>, Invalid>,
}

macro_rules! entry {
    ($module:ident, $($actions:ident)|+, $($file:literal),+) => {
        Entry {
            actions: &[$(ActionKind::$actions),+],
            files: &[$(include_str!(concat!("../presets/parts/", $file, ".toml"))),+],
            read: read::<$module::Settings>,
        }
    };
}

impl Kind {
    pub fn entry(self) -> Entry {
        match self {
            Self::ActorCritic => {
                entry!(
                    actor_critic,
                    Continuous,
                    "loss",
                    "anchor",
                    "pruning",
                    "noise",
                    "returns",
                    "policies",
                    "continuous",
                    "actor-critic"
                )
            }
            Self::QLearning => {
                entry!(
                    q_learning,
                    Discrete,
                    "loss",
                    "anchor",
                    "pruning",
                    "epsilon",
                    "returns",
                    "discrete",
                    "q-learning"
                )
            }
            Self::Coop => entry!(coop, Continuous, "loss", "noise", "continuous", "coop"),
            Self::Grac => entry!(grac, Continuous, "loss", "anchor", "continuous", "grac"),
            Self::Hanq => entry!(hanq, Discrete, "loss", "epsilon", "discrete", "hanq"),
            Self::Tabular => entry!(tabular, Discrete, "epsilon", "tabular"),
            Self::OnPolicy => entry!(on_policy, Discrete | Continuous, "on-policy"),
            Self::CvarVar => entry!(cvar_var, Discrete | Continuous, "cvar-var"),
        }
    }
}

fn read<Own: Skeleton + DeserializeOwned + 'static>(settings: &toml::Table) -> Result<Arc<dyn Skeleton>, Invalid> {
    Ok(Arc::new(read_settings::<Own>(settings)?))
}
