//! The named algorithms. Each is a skeleton and a TOML file of settings.

use covey_proto::{Invalid, require};
use serde::{Deserialize, Serialize};

use crate::nearest;
use crate::skeleton::Kind;

macro_rules! presets {
    ($($name:literal),+) => { [$(($name, include_str!(concat!("../presets/", $name, ".toml")))),+] };
}

const PRESETS: &[(&str, &str)] = &presets![
    "sac",
    "redq",
    "aqe",
    "bac",
    "ddpg",
    "td3",
    "droq",
    "asymq",
    "sac-sp",
    "grac",
    "coop",
    "tqc",
    "dsac",
    "spl-sac",
    "pacer",
    "d2ac",
    "dacer2",
    "dqn",
    "meanq",
    "meanq-vanilla",
    "spdqn",
    "dsor-dqn",
    "hanq",
    "c51",
    "rainbow",
    "qr-dqn",
    "iqn",
    "cr-dqn",
    "spl-dqn",
    "q-learning",
    "double-q",
    "sp-q",
    "dsor-q",
    "ppo",
    "trpo",
    "gmac",
    "mc-clt",
    "cvar-var"
];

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

#[derive(Debug, Clone, Deserialize)]
pub struct Preset {
    #[serde(skip)]
    pub name: &'static str,
    /// One line on what the method is.
    pub about: String,
    pub(crate) skeleton: Kind,
    #[serde(flatten)]
    settings: toml::Table,
}

impl Preset {
    pub fn all() -> impl Iterator<Item = Self> {
        PRESETS.iter().map(|&(name, text)| Self { name, ..parse(text) })
    }

    pub fn named(name: &str) -> Result<Self, Invalid> {
        let found = PRESETS.iter().find(|(known, _)| *known == name).map(|&(name, text)| Self { name, ..parse(text) });
        found.ok_or_else(|| {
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
        self.skeleton.entry().actions
    }

    /// It learns from rounds of fresh steps, and not from replay.
    pub fn is_on_policy(&self) -> bool {
        [Kind::OnPolicy, Kind::CvarVar].contains(&self.skeleton)
    }

    /// It needs observations that are choices.
    pub fn is_tabular(&self) -> bool {
        self.skeleton == Kind::Tabular
    }

    /// The preset's settings, weakest first. Each may hold `[tuned.<environment>]` tables.
    pub fn layers(&self) -> Vec<toml::Table> {
        let files = [include_str!("../presets/parts/shared.toml")].iter().chain(self.skeleton.entry().files);
        files.map(|text| parse(text)).chain([self.settings.clone()]).collect()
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
