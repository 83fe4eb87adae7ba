//! The actor-critic skeleton's settings. `presets/actor-critic.toml` says what each means.

use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::blend::{BlendRule, BlendSettings};
use super::ensemble_rule::Ensemble;
use super::temperature::TemperatureSettings;
use crate::settings::{OrAuto, SharedSettings, positive, share};

#[derive(Debug, Clone, Deserialize)]
pub struct Settings {
    pub ensemble: Ensemble,
    pub critic: CriticSettings,
    pub policy: PolicySettings,
    pub temperature: TemperatureSettings,
    pub blend: BlendSettings,
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
pub struct CriticSettings {
    pub layer_norm: bool,
    pub dropout: f32,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct PolicySettings {
    pub value: PolicyValue,
    every_updates: OrAuto<u64>,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PolicyValue {
    Min,
    Mean,
}

impl PolicySettings {
    /// Updates between policy steps.
    pub fn period(&self, utd: f64) -> u64 {
        self.every_updates.0.unwrap_or((utd.round() as u64).max(1))
    }
}

impl Settings {
    pub fn checked(self, shared: &SharedSettings) -> Result<Self, Invalid> {
        let Self { critic, policy, temperature, blend, .. } = &self;
        self.ensemble.check()?;
        require!(
            (0.0..1.0).contains(&critic.dropout),
            "critic.dropout is {}; it must be at least 0 and below 1",
            critic.dropout
        );
        require!(policy.every_updates.0 != Some(0), "policy.every_updates is 0; it must be at least 1, or \"auto\"");
        positive("temperature.initial", temperature.initial)?;
        require!(temperature.target_entropy.0.is_none_or(f32::is_finite), "temperature.target_entropy must be finite");
        share("blend.lambda", blend.lambda)?;
        positive("blend.value_temperature", blend.value_temperature)?;
        require!(
            blend.expectile > 0.0 && blend.expectile < 1.0,
            "blend.expectile is {}; it must be above 0 and below 1",
            blend.expectile
        );
        require!(
            blend.rule == BlendRule::Off || !shared.prioritized,
            "BAC's blend learns from how often each action appears in replay, which priorities would \
             distort; set prioritized = false or blend.rule = \"off\""
        );
        Ok(self)
    }
}
