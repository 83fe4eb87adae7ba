//! The named algorithms. Each is a skeleton and a TOML file of settings.

use covey_proto::{Invalid, require};
use serde::{Deserialize, Serialize};

use crate::nearest;

macro_rules! presets {
    ($($name:literal),+) => { [$(($name, include_str!(concat!("../presets/", $name, ".toml")))),+] };
}

const PRESETS: &[(&str, &str)] = &presets!["sac", "redq", "aqe", "bac", "dqn", "meanq", "meanq-vanilla"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ActionKind {
    Discrete,
    Continuous,
}

impl std::fmt::Display for ActionKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Discrete => "discrete",
            Self::Continuous => "continuous",
        })
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Skeleton {
    ActorCritic,
    QLearning,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Preset {
    #[serde(skip)]
    pub name: &'static str,
    /// One line on what the method is.
    pub about: String,
    pub(crate) skeleton: Skeleton,
    #[serde(flatten)]
    settings: toml::Table,
}

impl Preset {
    pub fn all() -> impl Iterator<Item = Self> {
        PRESETS.iter().map(|&(name, text)| Self { name, ..parse(text) })
    }

    pub fn named(name: &str) -> Result<Self, Invalid> {
        Self::all().find(|preset| preset.name == name).ok_or_else(|| {
            let names: Vec<_> = PRESETS.iter().map(|&(name, _)| name).collect();
            let hint = nearest(name, names.iter().copied()).map(|near| format!(" (did you mean {near:?}?)"));
            Invalid(format!(
                "there is no algorithm {name:?}{}; the algorithms are {}",
                hint.unwrap_or_default(),
                names.join(", ")
            ))
        })
    }

    pub fn actions(&self) -> &'static [ActionKind] {
        match self.skeleton {
            Skeleton::ActorCritic => &[ActionKind::Continuous],
            Skeleton::QLearning => &[ActionKind::Discrete],
        }
    }

    /// The preset's settings, weakest first. Each may hold `[tuned.<environment>]` tables.
    pub fn layers(&self) -> [toml::Table; 3] {
        let skeleton = match self.skeleton {
            Skeleton::ActorCritic => include_str!("../presets/actor-critic.toml"),
            Skeleton::QLearning => include_str!("../presets/q-learning.toml"),
        };
        [parse(include_str!("../presets/shared.toml")), parse(skeleton), self.settings.clone()]
    }

    pub(crate) fn check_fits(&self, kind: ActionKind) -> Result<(), Invalid> {
        require!(
            self.actions().contains(&kind),
            "{} needs {} actions, but this environment's are {kind}; try {}",
            self.name,
            self.actions()[0],
            Self::all()
                .filter(|other| other.actions().contains(&kind))
                .map(|other| other.name)
                .collect::<Vec<_>>()
                .join(", ")
        );
        Ok(())
    }
}

fn parse<T: serde::de::DeserializeOwned>(text: &str) -> T {
    toml::from_str(text).expect("the tests load every built-in preset")
}
