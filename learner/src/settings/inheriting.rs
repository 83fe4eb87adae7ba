//! The settings that a run with `init` takes from the run whose networks it starts from.

use std::path::Path;

use covey_agents::Preset;
use covey_proto::{Invalid, require};
use toml::Table;

use super::layers::{self, ADAPTED, assign, assign_all, is_within, leaves};
use super::{CONFIG_FILE, Settings, Sources};

/// These keys and tables are about one run: its length, its schedules, its data and its machine.
const OF_ONE_RUN: [&str; 19] = [
    "format",
    ADAPTED,
    "detected",
    "init",
    "steps",
    "updates",
    "schedule_steps",
    "stop",
    "dataset",
    "seed",
    "device",
    "threads",
    "actors",
    "shards",
    "lockstep",
    "warmup_steps",
    "exploration.epsilon_steps",
    "search.acting_steps",
    "eval.every",
];
/// These are inherited only by a run that names no task of its own.
const OF_THE_TASK: [&str; 8] =
    ["env", "env_kwargs", "wrappers", "max_episode_steps", "action_bounds", "env_processes", "env_restarts", "spaces"];

/// The share of each batch that an offline run's dataset keeps, once the run is carried on online.
const DATASET_SHARE: f64 = 0.5;

impl Sources {
    /// These sources, over the settings of the run in `folder`.
    pub(super) fn inheriting(&self, folder: &str) -> Result<Self, Invalid> {
        let unreadable =
            |cause: &dyn std::fmt::Display| Invalid(format!("init needs a run folder, and {folder:?} {cause}"));
        let text = std::fs::read_to_string(Path::new(folder).join(CONFIG_FILE))
            .map_err(|error| unreadable(&format!("has no readable {CONFIG_FILE}: {error}")))?;
        let earlier = Settings::stored(&text).map_err(|error| unreadable(&format!("is unusable: {error}")))?;
        let algo = self.text("algo").filter(|algo| algo != Preset::AUTO).unwrap_or(earlier.algo().into());
        require!(
            algo == earlier.algo(),
            "the networks in {folder:?} are those of {}, so {algo} cannot start from them; leave out --algo",
            earlier.algo()
        );

        let declares_spaces =
            self.file.contains_key("spaces") || self.assignments.iter().any(|(key, _)| is_within(key, &["spaces"]));
        let has_own_task = declares_spaces || self.text("env").is_some();
        let mut inherited = leaves(earlier.table());
        inherited.retain(|(key, _)| !(is_within(key, &OF_ONE_RUN) || (has_own_task && is_within(key, &OF_THE_TASK))));
        let mut file = Table::new();
        assign_all(&mut file, inherited);
        // A trained policy goes on exploring as it did at the end of its run.
        if let Some(epsilon) = layers::get(&file, "exploration.epsilon_end").cloned() {
            assign(&mut file, "exploration.epsilon_start", epsilon);
        }
        // Without its dataset, a policy that was trained offline would soon forget what that taught it.
        if earlier.is_offline() {
            assign(&mut file, "replay.dataset_share", DATASET_SHARE.into());
            assign(&mut file, "dataset", self.inherited_dataset(&earlier.run.dataset)?.into());
        }
        assign_all(&mut file, leaves(&self.file));
        file.insert("algo".into(), algo.as_str().into());

        let mut sources = Self { file, ..self.clone() };
        sources.assignments.push(("algo".into(), algo.into()));
        Ok(sources)
    }

    fn inherited_dataset<'a>(&self, path: &'a str) -> Result<&'a str, Invalid> {
        let is_replaced = self.text("dataset").is_some()
            || self.file.contains_key("dataset")
            || self.assignments.iter().any(|(key, _)| key == "dataset");
        require!(
            is_replaced || Path::new(path).exists(),
            "init goes on with the offline run's dataset, but {path:?} is gone; pass --dataset PATH, or --set dataset='\"\"'"
        );
        Ok(path)
    }
}
