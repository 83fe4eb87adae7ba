//! The method that `auto` chooses. `docs/adapting.md` gives the reasons.

use covey_proto::{Invalid, Schema};

use super::presets::{Preset, parse};
use crate::base::ActionKind;
use crate::data::ActionSpace;

const CONTINUOUS: &str = include_str!("../../presets/auto/continuous.toml");
const DISCRETE: &str = include_str!("../../presets/auto/discrete.toml");
const OFFLINE_CONTINUOUS: &str = include_str!("../../presets/auto/offline-continuous.toml");
const OFFLINE_DISCRETE: &str = include_str!("../../presets/auto/offline-discrete.toml");
const ON_POLICY: &str = include_str!("../../presets/auto/on-policy.toml");
const RECURRENT: &str = include_str!("../../presets/auto/recurrent.toml");
/// In one of those files, this key names the preset for an online run with a dataset.
const WITH_DATASET: &str = "algo_with_dataset";
/// Several choices with more combinations than this are better factored than flattened.
const MAX_COMBINATIONS: usize = 64;

/// What `auto` goes by, besides the spaces.
#[derive(Debug, Clone, Copy)]
pub struct Circumstances {
    pub has_memory: bool,
    /// Whether several agents share the policy, whose changes soon make replay misleading.
    pub has_agents: bool,
    /// Whether steps may come from anything but the run's own policy.
    pub needs_replay: bool,
    pub has_dataset: bool,
    pub is_offline: bool,
}

impl Preset {
    /// The preset that `auto` takes for a task, and `auto`'s own `[adapt_to]` tables for it.
    #[doc(hidden)]
    pub fn auto(schema: &Schema, circumstances: Circumstances) -> Result<(Self, toml::Table), Invalid> {
        let Circumstances { has_memory, has_agents, needs_replay, has_dataset, is_offline } = circumstances;
        let actions = ActionSpace::of(schema)?;
        let is_continuous = actions.kind() == ActionKind::Continuous;
        let needs_on_policy = actions.is_mixed() || !actions.is_bounded() || (has_memory && is_continuous);
        let has_many_combinations = actions.branches().len() > 1 && actions.combinations() > MAX_COMBINATIONS;
        let suits_on_policy = has_memory || has_agents || (has_many_combinations && !is_continuous);
        let text = if needs_on_policy || (suits_on_policy && !needs_replay) {
            ON_POLICY
        } else if has_memory {
            RECURRENT
        } else {
            match (is_offline, is_continuous) {
                (false, true) => CONTINUOUS,
                (false, false) => DISCRETE,
                (true, true) => OFFLINE_CONTINUOUS,
                (true, false) => OFFLINE_DISCRETE,
            }
        };
        Ok(read(text, has_dataset))
    }

    /// Every preset that `auto` may take.
    #[doc(hidden)]
    pub fn of_auto() -> Vec<Self> {
        let texts = [CONTINUOUS, DISCRETE, ON_POLICY, RECURRENT, OFFLINE_CONTINUOUS, OFFLINE_DISCRETE];
        texts.map(|text| read(text, false).0).into_iter().chain([read(CONTINUOUS, true).0]).collect()
    }
}

fn read(text: &str, has_dataset: bool) -> (Preset, toml::Table) {
    let layer = parse(text);
    let name = layer.get(WITH_DATASET).filter(|_| has_dataset).unwrap_or(&layer["algo"]);
    let preset = name.as_str().and_then(|name| Preset::named(name).ok());
    (preset.expect("the tests load all of auto's presets"), layer)
}
