//! The named algorithms. Each is a family and a TOML file of settings.

use covey_proto::{Invalid, require};

use crate::agent::{Family, Part, parts};
use crate::base::ActionKind;
use crate::base::settings::nearest;

/// Each file of `presets/`, by name.
const PRESETS: &[(&str, &str, &Family)] = include!(concat!(env!("OUT_DIR"), "/presets.rs"));

#[derive(Debug, Clone)]
pub struct Preset {
    pub name: &'static str,
    /// One line on what the method is.
    pub about: String,
    pub(crate) family: &'static Family,
    settings: toml::Table,
}

impl Preset {
    fn read(&(name, text, family): &(&'static str, &str, &'static Family)) -> Self {
        let mut settings = parse(text);
        let about = settings["about"].as_str().expect("the tests load every built-in preset").to_owned();
        settings.retain(|key, _| !["about", "family"].contains(&key));
        Self { name, about, family, settings }
    }

    pub fn all() -> impl Iterator<Item = Self> {
        PRESETS.iter().map(Self::read)
    }

    pub fn named(name: &str) -> Result<Self, Invalid> {
        let found = PRESETS.iter().find(|(known, ..)| *known == name).map(Self::read);
        found.ok_or_else(|| {
            let names: Vec<_> = PRESETS.iter().map(|&(name, ..)| name).collect();
            let hint = nearest(name, names.iter().copied()).map(|near| format!(" (did you mean {near:?}?)"));
            Invalid(format!(
                "there is no algorithm {name:?}{}; the algorithms are {}",
                hint.unwrap_or_default(),
                names.join(", ")
            ))
        })
    }

    pub fn actions(&self) -> &'static [ActionKind] {
        self.family.actions
    }

    /// It learns from rounds of fresh steps, and not from replay.
    pub fn is_on_policy(&self) -> bool {
        self.family.is_on_policy
    }

    /// It needs observations that are choices.
    pub fn is_tabular(&self) -> bool {
        self.family.is_tabular
    }

    /// The files that describe its keys and give their defaults, weakest first.
    pub fn parts(&self) -> impl Iterator<Item = Part> + use<> {
        parts!["shared"].iter().chain(self.family.parts).copied()
    }

    /// Those of its parts, and then its own. Each may hold `[tuned.<environment>]` tables.
    pub fn layers(&self) -> Vec<toml::Table> {
        self.parts().map(|part| parse(part.text)).chain([self.settings.clone()]).collect()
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

fn parse(text: &str) -> toml::Table {
    toml::from_str(text).expect("the tests load every built-in preset")
}
