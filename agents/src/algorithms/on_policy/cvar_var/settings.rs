//! CVaR-VaR's settings. `presets/parts/cvar-var.toml` says what each means.

use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::{CvarVar, new_policy};
use crate::agent::{Acting, Agent, AgentBuilder, Policy};
use crate::base::Random;
use crate::base::settings::{SharedSettings, positive, unit_interval};
use crate::data::AgentSpec;
use crate::data::rollouts::Rounds;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Settings {
    pub objective: Objective,
    pub alpha: f32,
    pub lambda: f32,
    pub omega: Omega,
    pub levels: usize,
    pub kappa: f32,
    pub nearest_level: bool,
    pub standardize_advantages: bool,
    pub bootstrap_time_limits: bool,
    pub critic_rate_share: f32,
    rollout: RolloutSettings,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Objective {
    Cvar,
    Mean,
}

/// The schedule of ω, the CVaR gradient's weight against the quantile gradient's.
#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Omega {
    start: f32,
    pub end: f32,
    between: [f32; 2],
}

#[derive(Debug, Clone, Copy, Deserialize)]
struct RolloutSettings {
    episodes: u64,
    max_episode_steps: u64,
}

impl Omega {
    pub fn at(&self, progress: f32) -> f32 {
        let [from, to] = self.between;
        let elapsed = ((progress - from) / (to - from).max(1e-9)).clamp(0.0, 1.0);
        self.start + (self.end - self.start) * elapsed
    }
}

impl AgentBuilder for Settings {
    fn agent(&self, spec: AgentSpec, random: Random) -> Box<dyn Agent> {
        Box::new(CvarVar::new(spec, *self, random))
    }

    fn policy(&self, spec: AgentSpec, random: Random) -> Box<dyn Policy> {
        Acting::boxed(spec, random, new_policy)
    }

    fn rounds(&self) -> Option<Rounds> {
        Some(Rounds {
            quota: self.rollout.episodes,
            max_episode_steps: Some(self.rollout.max_episode_steps),
            max_lag: 0,
        })
    }

    fn check_fits(&self, spec: &AgentSpec) -> Result<(), Invalid> {
        spec.check_size(2, self.levels.max(spec.actions.size()), 1)
    }

    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let Self { levels, omega: Omega { start, end, between: [from, to] }, .. } = *self;
        require!((2..=256).contains(&levels), "levels is {levels}; it must be 2 to 256");
        require!(0.0 <= from && from <= to && to <= 1.0, "omega.between is [{from}, {to}]; it must rise within 0 to 1");
        require!(shared.gamma > 0.0, "gamma is 0, and tracking a quantile divides by it");
        positive("alpha", self.alpha)?;
        positive("critic_rate_share", self.critic_rate_share)?;
        unit_interval("alpha", self.alpha)?;
        unit_interval("lambda", self.lambda)?;
        unit_interval("kappa", self.kappa)?;
        unit_interval("omega.start", start)?;
        unit_interval("omega.end", end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, tensor};

    #[test]
    fn omega_holds_and_then_falls() {
        let omega = Omega { start: 0.5, end: 0.0, between: [0.4, 1.0] };
        assert_close(tensor::<1>([0.2, 0.7, 1.0].map(|progress| omega.at(progress))), &[0.5, 0.25, 0.0]);
    }
}
