//! Choosing a method's settings for a task, from its spaces, its episodes' length and the run's length.
//!
//! Fixed values come from the presets' `[adapt_to]` tables, and `schedules.rs` works out the rest.
//! `docs/adapting.md` gives the reasons.

use covey_actor::EpisodeLength;
use covey_agents::{Algorithm, Circumstances, Preset, TaskSize};
use covey_proto::{Invalid, Schema};
use toml::{Table, Value};

use super::detecting::AGENTS;
use super::layers::{self, assign, assign_all, leaves};
use super::{Settings, schedules};

/// In `auto`'s tables, this limits the updates of a whole run, so that more steps lower `utd`. It is not a setting.
const MAX_UPDATES: &str = "max_updates";

impl Settings {
    /// Whether some of these settings are still to be chosen, once the task is known.
    pub(crate) fn awaits_task(&self) -> bool {
        self.given.adapted.is_empty() && (self.run.adapt || self.algo() == Preset::AUTO)
    }

    pub(crate) fn refuses_random_actions(&self) -> bool {
        self.run.safe_start
            || !self.run.init.is_empty()
            || (self.given.has("warmup_steps") && self.acting.warmup_steps == 0)
    }

    /// The settings that a run on this task would have, and a line on what was chosen for it.
    #[doc(hidden)]
    pub fn preview(&self, schema: &Schema, episode: EpisodeLength) -> Result<(Self, String), Invalid> {
        let settings = if self.awaits_task() { self.adapted(schema, episode)? } else { self.clone() };
        Algorithm::new(&settings.table, schema)?;
        let own = || format!("{} keeps its own settings", settings.algo());
        let choices = if settings.run.adapt { settings.describe_choices(episode) } else { own() };
        Ok((settings, choices))
    }

    /// These settings, with all that the user left open chosen for the task.
    pub(crate) fn adapted(&self, schema: &Schema, episode: EpisodeLength) -> Result<Self, Invalid> {
        let has_length = self.is_offline() || self.given.has("steps") || self.run.schedule_steps > 0;
        let size = TaskSize::of(schema, self.acting.frame_stack, has_length.then(|| self.schedule_steps()))?;
        let mut adapted = Table::new();
        let (preset, auto_layer) = if self.algo() == Preset::AUTO {
            let (preset, layer) = Preset::auto(schema, self.circumstances())?;
            adapted.insert("algo".into(), preset.name.into());
            (preset, Some(layer))
        } else {
            (Preset::named(self.algo())?, None)
        };
        let is_auto = auto_layer.is_some();
        let resolve = |adapted: &Table| {
            let settings = Self::from_given(super::Given { adapted: adapted.clone(), ..self.given.clone() });
            settings.map_err(
                |error| if is_auto { Invalid(format!("auto chose {}, but {error}", preset.name)) } else { error },
            )
        };
        if !self.run.adapt {
            return resolve(&adapted);
        }

        let scales_rewards = self.given.key_that_stops_scaling(&preset).is_none() && !self.has_scaling_switched_off();
        let mut names = [&["any"], size.tables].concat();
        names.extend(scales_rewards.then_some("scaled_rewards"));
        names.extend(self.dataset_tables());
        let built_in = layers::built_in_layers(&preset);
        let mut apply = |names: &[&str]| {
            for layer in built_in.iter().chain(&auto_layer) {
                let tables = names.iter().filter_map(|name| layer.get("adapt_to")?.get(name)?.as_table());
                assign_all(&mut adapted, tables.flat_map(leaves));
            }
        };
        apply(&names);
        // Memory changes what a batch is, so its tables go over those of every size.
        if self.has_memory() {
            apply(&["memory"]);
        }
        self.keep_consistent(&mut adapted, episode);
        assign(&mut adapted, "gamma", schedules::gamma(episode.steps).into());
        if let Some(max_updates) = adapted.remove(MAX_UPDATES).as_ref().and_then(Value::as_integer) {
            let settings = resolve(&adapted)?;
            let utd = (max_updates as f64 / settings.schedule_steps() as f64).min(settings.run.utd);
            assign(&mut adapted, "utd", schedules::rounded(utd).into());
        }
        let settings = resolve(&adapted)?;
        let mut periods = schedules::periods(&settings, &layers::defaults(&preset), episode);
        // A period that the preset's own tables fix is kept.
        periods.retain(|(key, _)| layers::get(&adapted, key).is_none());
        assign_all(&mut adapted, periods);
        adapted.retain(|table, _| settings.uses(table));
        resolve(&adapted)
    }

    /// The names of the `[adapt_to]` tables for what the run does with a dataset.
    fn dataset_tables(&self) -> &'static [&'static str] {
        if self.is_offline() {
            &["offline"]
        } else if !self.has_dataset() {
            &[]
        } else if self.actors() == 0 {
            &["dataset", "dataset_and_clients"]
        } else {
            &["dataset"]
        }
    }

    fn circumstances(&self) -> Circumstances {
        let has_other_sources = self.has_dataset() || self.actors() == 0;
        Circumstances {
            has_memory: self.has_memory(),
            has_agents: self.number(AGENTS).is_some_and(|agents| agents > 1.0),
            needs_replay: has_other_sources || self.run.replay.hindsight > 0.0 || self.dataset_share() > 0.0,
            has_dataset: self.has_dataset(),
            is_offline: self.is_offline(),
        }
    }

    /// Whether the method reads this table of settings. A family has the tables of all its heads and policies.
    fn uses(&self, table: &str) -> bool {
        let text = |key| layers::get(&self.table, key).and_then(Value::as_str);
        match table {
            "categorical" => matches!(text("head"), None | Some("categorical")),
            "quantiles" => !matches!(text("head"), Some("scalar" | "categorical")),
            "conservative" => self.run.safe_start || self.number("conservative.alpha") != Some(0.0),
            "diffusion" => text("policy.kind") == Some("diffusion"),
            "temperature" => !matches!(text("policy.kind"), Some("deterministic" | "noise-fed")),
            "asymmetry" => text("loss").is_some_and(|loss| loss.starts_with("smse") || loss == "asymmetric-l1"),
            "uniformity" => text("policy.kind") == Some("noise-fed"),
            _ => true,
        }
    }

    fn has_scaling_switched_off(&self) -> bool {
        self.given.has("scaling.return_std") && self.number("scaling.return_std") == Some(0.0)
    }

    /// Withdraws each choice that the task or another setting rules out.
    fn keep_consistent(&self, adapted: &mut Table, episode: EpisodeLength) {
        let is_given = |key: &str, neutral: f64| self.given.has(key) && self.number(key) != Some(neutral);
        let has_hindsight = self.run.replay.hindsight > 0.0;
        // Replay's statistics do not describe hindsight's rewards, and their mean least of all.
        if has_hindsight && adapted.contains_key("scaling") {
            assign(adapted, "scaling.center", false.into());
        }
        // Rewards can be centered across a terminal state only one step at a time.
        let needs_one_step = episode.limit_terminates
            || has_hindsight
            || is_given("reward.limit", 0.0)
            || is_given("reward.power", 1.0)
            || is_given("relaxation", 1.0);
        if needs_one_step {
            adapted.remove("n_step");
        }
        if is_given("exploration.noisy_sigma", 0.0) {
            adapted.remove("layer_norm");
        }
    }

    /// One line on what was chosen. It leaves out what is the preset's own, and what a stronger layer overrides.
    pub(crate) fn describe_choices(&self, episode: EpisodeLength) -> String {
        let Ok(preset) = Preset::named(self.algo()) else { return String::new() };
        let defaults = layers::defaults(&preset);
        let mut choices = leaves(&self.given.adapted);
        choices.retain(|(key, value)| {
            let is_in_force = layers::get(&self.table, key) == Some(value) && !self.given.has(key);
            key != "algo" && is_in_force && (key == "gamma" || layers::get(&defaults, key) != Some(value))
        });
        let choices: Vec<_> = choices.iter().map(|(key, value)| format!("{key}={value}").replace(' ', "")).collect();

        let method = match self.given.chosen_algo() {
            Some(algo) => format!("auto chose {algo}, adapted"),
            None => format!("{} is adapted", self.algo()),
        };
        let episodes = episode.steps.map_or("of unknown length".into(), |steps| format!("of up to {steps} steps"));
        let stopper = self.given.key_that_stops_scaling(&preset);
        let units =
            stopper.map(|key| format!("; rewards keep their own units, because {key} is set")).unwrap_or_default();
        format!("{method} to episodes {episodes}: {}{units}", choices.join(" "))
    }
}
