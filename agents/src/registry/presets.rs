//! The named algorithms. Each is a family and a TOML file of settings.

use covey_proto::Invalid;

use crate::agent::{Family, Part, parts};
use crate::base::ActionKind;
use crate::base::settings::nearest;

/// The name, the text and the family of each file of `presets/`, as `build.rs` lists them.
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
    /// The name that leaves the choice of a preset to covey.
    pub const AUTO: &str = "auto";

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
        if let Some(entry) = PRESETS.iter().find(|(known, ..)| *known == name) {
            return Ok(Self::read(entry));
        }
        let names: Vec<_> = [Self::AUTO].into_iter().chain(PRESETS.iter().map(|&(name, ..)| name)).collect();
        let hint = match nearest(name, names.iter().copied()) {
            Some(near) => format!(" (did you mean {near:?}?)"),
            None => String::new(),
        };
        Err(Invalid(format!("there is no algorithm {name:?}{hint}; the algorithms are {}", names.join(", "))))
    }

    pub fn actions(&self) -> &'static [ActionKind] {
        self.family.actions
    }

    /// Whether it learns from rounds of fresh steps, and not from replay.
    pub fn is_on_policy(&self) -> bool {
        self.family.is_on_policy
    }

    /// Whether it needs observations that are choices.
    pub fn is_tabular(&self) -> bool {
        self.family.is_tabular
    }

    /// The files that describe its keys and give their defaults. A later one overrides an earlier one.
    pub fn parts(&self) -> impl Iterator<Item = Part> + use<> {
        parts!["shared"].iter().chain(self.family.parts).copied()
    }

    /// The settings of its parts, and then its own. Each may hold `[adapt_to.<size>]` and `[tuned.<environment>]` tables.
    pub fn layers(&self) -> Vec<toml::Table> {
        self.parts().map(|part| parse(part.text)).chain([self.settings.clone()]).collect()
    }
}

pub(super) fn parse(text: &str) -> toml::Table {
    toml::from_str(text).expect("the tests load every built-in preset")
}
