//! The settings that acting needs. `learner/src/settings/defaults.toml` says what each means.

use std::time::Duration;

use covey_agents::read_settings;
use covey_proto::{Invalid, require};
use serde::Deserialize;

const MAX_ENVS: usize = 1 << 16;
pub const MAX_ENV_PROCESSES: usize = 256;
const MAX_WRAPPERS: usize = 100;

#[derive(Debug, Clone, Deserialize)]
pub struct ActingSettings {
    pub env: String,
    pub env_kwargs: toml::Table,
    #[serde(default)]
    pub(crate) wrappers: Vec<toml::Value>,
    #[serde(default)]
    pub(crate) max_episode_steps: u64,
    #[serde(default)]
    pub(crate) action_bounds: Vec<toml::Value>,
    /// Whether the environment is to be searched for action masks, whatever has been detected so far.
    #[serde(skip)]
    pub(crate) looks_for_masks: bool,
    #[serde(default)]
    pub(crate) env_processes: usize,
    #[serde(default)]
    pub(crate) env_restarts: u32,
    env_timeout_seconds: f64,
    #[serde(default)]
    pub(crate) detected: Detected,
    /// Whose copies of the environment these are: 0 for the learner's, and from 1 for the actors'.
    #[serde(skip)]
    pub(crate) copy_owner: u64,
    #[serde(default)]
    pub(crate) init: String,
    #[serde(default)]
    pub(crate) safe_start: bool,
    pub seed: u64,
    pub envs: usize,
    pub lockstep: bool,
    pub warmup_steps: u64,
    #[serde(default)]
    pub(crate) warmup_hold: u32,
    #[serde(default)]
    pub(crate) warmup_repeats: bool,
    pub frame_stack: usize,
    pub clip_rewards: bool,
    pub end_on_life_loss: bool,
    pub eval: EvalSettings,
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Detected {
    pub atari: bool,
    pub action_mask: bool,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct EvalSettings {
    pub every: u64,
    pub episodes: usize,
    pub envs: usize,
    pub max_steps: u64,
    pub probe_episodes: usize,
    #[serde(default)]
    pub(crate) epsilon: f64,
}

impl ActingSettings {
    pub fn read(settings: &toml::Table) -> Result<Self, Invalid> {
        let acting: Self = read_settings(settings)?;
        for (key, count, min, max) in [
            ("envs", acting.envs, 1, MAX_ENVS),
            ("eval.envs", acting.eval.envs, 1, MAX_ENVS),
            ("eval.episodes", acting.eval.episodes, 0, 10_000_000),
            ("env_processes", acting.env_processes, 0, MAX_ENV_PROCESSES),
            ("the number of wrappers", acting.wrappers.len(), 0, MAX_WRAPPERS),
        ] {
            require!((min..=max).contains(&count), "{key} is {count}; it must be {min} to {max}");
        }
        for wrapper in &acting.wrappers {
            require!(
                wrapper.get("name").unwrap_or(wrapper).as_str().is_some_and(|name| !name.is_empty())
                    && wrapper.get("kwargs").is_none_or(toml::Value::is_table),
                "wrappers has {wrapper}; write each as \"module:Name\", or as {{name = \"module:Name\", argument = 1}}"
            );
        }
        let is_number = |value: &toml::Value| value.is_integer() || value.as_float().is_some_and(|x| !x.is_nan());
        let is_bound =
            |bound: &toml::Value| bound.as_array().map_or(is_number(bound), |each| each.iter().all(is_number));
        require!(
            [0, 2].contains(&acting.action_bounds.len()) && acting.action_bounds.iter().all(is_bound),
            "action_bounds must be [LOW, HIGH], where each is a number or a list with one for each amount"
        );
        let epsilon = acting.eval.epsilon;
        require!((0.0..=1.0).contains(&epsilon), "eval.epsilon is {epsilon}; it must be 0 to 1");
        require!(acting.eval.max_steps > 0, "eval.max_steps is 0; it must be at least 1");
        let timeout = acting.env_timeout_seconds;
        require!(
            timeout > 0.0 && timeout <= 1e7,
            "env_timeout_seconds is {timeout}; it must be above 0 and at most 1e7"
        );
        Ok(acting)
    }

    /// These settings, with which opening the environment finds out whether it gives action masks.
    #[doc(hidden)]
    pub fn looking_for_masks(&self) -> Self {
        Self { looks_for_masks: true, ..self.clone() }
    }

    /// The environment's name without the place of its file, which may differ from one machine or run to the next.
    pub fn env_label(&self) -> &str {
        let env = &self.env;
        if let Some((_, name)) = env.rsplit_once(".pkl:") {
            return name;
        }
        let file = env.rsplit_once(".py:").map(|(file, _)| file).or(env.strip_suffix(".py"));
        let folder_end = file.and_then(|file| file.rfind(std::path::is_separator));
        folder_end.map_or(env, |end| &env[end + 1..])
    }

    /// Clips the reward to [-1, 1], if `clip_rewards` is set.
    pub(crate) fn clip_reward(&self, reward: f64) -> f64 {
        if self.clip_rewards { reward.clamp(-1.0, 1.0) } else { reward }
    }

    pub(crate) fn env_timeout(&self) -> Duration {
        Duration::from_secs_f64(self.env_timeout_seconds)
    }
}
