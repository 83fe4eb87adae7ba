//! Telling the user why a run is not learning, and which setting to change.
//!
//! The signs are reviewed at each line of metrics. Each is logged once, and shown for as long as it holds.

use covey_actor::format_return;
use covey_proto::Schema;
use covey_proto::v1::RewardStats;

use super::return_trend::{ReturnTrend, Setback};
use crate::settings::Settings;

/// Nothing is said before this share of the run, since every run starts out badly.
const MIN_PROGRESS: f64 = 0.15;
const MAX_MASS_CLIPPED: f64 = 0.05;
/// A mean value has run away once it is this many times the size of any return that the rewards allow.
const RUNAWAY_FACTOR: f64 = 3.0;
/// Below this entropy, a discrete policy plays one action more than 99.7% of the time.
const MIN_DISCRETE_ENTROPY: f64 = 0.02;
/// Below this entropy for each dimension, a Gaussian is narrower than 1% of the action's range.
const MIN_ENTROPY_PER_DIMENSION: f64 = -3.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Sign {
    NoReward,
    MassClipped,
    RunawayValues,
    CollapsedEntropy,
    ReturnSetback,
}

pub struct Advisor {
    pub returns: ReturnTrend,
    /// Whether the method's `q_mean` estimates a return.
    pub has_values: bool,
    settings: Settings,
    /// The number of continuous action dimensions, or `None` for discrete actions.
    action_dimensions: Option<usize>,
    current: Vec<(Sign, String)>,
    logged: Vec<Sign>,
}

impl Advisor {
    pub fn new(settings: &Settings, schema: &Schema) -> Self {
        let amounts = schema.action_elements().filter(|part| !part.categorical).count();
        Self {
            returns: ReturnTrend::default(),
            has_values: true,
            settings: settings.clone(),
            action_dimensions: (amounts > 0).then_some(amounts),
            current: Vec::new(),
            logged: Vec::new(),
        }
    }

    pub fn advice(&self) -> Vec<String> {
        self.current.iter().map(|(_, text)| text.clone()).collect()
    }

    /// Looks at the `means` of a line of metrics, at this `progress` of the run.
    pub fn review(&mut self, progress: f64, means: &[(&str, f64)], stats: &RewardStats) {
        if progress < MIN_PROGRESS {
            return;
        }
        let metric = |name: &str| means.iter().find(|(known, _)| *known == name).map(|&(_, mean)| mean);
        let setback = self.returns.setback(progress);
        let is_stuck = setback.is_some();
        // Without a reward, every other sign is only a consequence.
        let signs = match self.no_reward(stats) {
            Some(text) => vec![(Sign::NoReward, Some(text))],
            None => vec![
                (Sign::MassClipped, metric("mass_clipped").and_then(|mass| self.mass_clipped(mass, is_stuck, stats))),
                (Sign::RunawayValues, metric("q_mean").and_then(|value| self.runaway_values(value, stats))),
                (
                    Sign::CollapsedEntropy,
                    metric("entropy").and_then(|entropy| self.collapsed_entropy(entropy, is_stuck)),
                ),
                (Sign::ReturnSetback, setback.map(describe_setback)),
            ],
        };
        self.current = signs.into_iter().filter_map(|(sign, text)| Some((sign, text?))).collect();
        for (sign, text) in &self.current {
            if !self.logged.contains(sign) {
                self.logged.push(*sign);
                tracing::warn!("{text}");
            }
        }
    }

    fn setting(&self, key: &str) -> f64 {
        self.settings.number(key).unwrap_or(0.0)
    }

    /// A constant reward does teach something if episodes can end early. Hindsight makes rewards of its own.
    fn no_reward(&self, stats: &RewardStats) -> Option<String> {
        let rewards = stats.rewards.filter(|rewards| rewards.count > 0 && rewards.min == rewards.max)?;
        if (rewards.max != 0.0 && stats.episodes_end_early()) || self.settings.run.replay.hindsight > 0.0 {
            return None;
        }
        let explore = match self.settings.rounds {
            Some(_) => "raise policy.entropy_weight or steps",
            None => "raise warmup_steps and warmup_hold, or give demonstrations with --dataset",
        };
        Some(format!(
            "No reward has been seen yet: all {} steps earned {}, so no action looks better than another. To explore \
             further, {explore}. A reward for progress helps most.",
            rewards.count, rewards.max
        ))
    }

    /// Scaled rewards keep the returns seen so far on the grid. Values just beyond them are harmless while the run learns.
    fn mass_clipped(&self, mass: f64, is_stuck: bool, stats: &RewardStats) -> Option<String> {
        let is_scaled = self.setting("scaling.return_std") > 0.0;
        if mass <= MAX_MASS_CLIPPED || (is_scaled && !is_stuck) {
            return None;
        }
        let returns = stats.returns.unwrap_or_default();
        let remedy = if is_scaled {
            "Lower scaling.return_std.".into()
        } else {
            let [low, high] = [returns.min, returns.max].map(|end| format_return(end * self.setting("reward.scale")));
            format!("Widen categorical.low and categorical.high: discounted returns so far run from {low} to {high}.")
        };
        Some(format!("{:.0}% of the targets' probability falls off the critic's support. {remedy}", 100.0 * mass))
    }

    fn runaway_values(&self, value: f64, stats: &RewardStats) -> Option<String> {
        let has_other_rewards = self.setting("reward.power") != 1.0 || self.settings.run.replay.hindsight > 0.0;
        // A time limit cuts returns short, but not values.
        let endless_return = stats.rewards?.mean.abs() / (1.0 - self.setting("gamma"));
        let largest = stats.returns?.max_abs().max(endless_return) * self.setting("reward.scale");
        if !self.has_values || has_other_rewards || value.abs() <= RUNAWAY_FACTOR * largest || largest.is_nan() {
            return None;
        }
        let remedy = if self.settings.number("temperature.initial").is_some() {
            "Lower learning_rate or target.polyak, or temperature.initial if the entropy bonus outweighs the rewards."
        } else if self.settings.rounds.is_some() {
            "Lower learning_rate."
        } else {
            "Lower learning_rate, or raise target.every_updates."
        };
        let [value, largest] = [value, largest].map(format_return);
        Some(format!(
            "Values are running away from returns: q_mean is {value}, and the rewards explain at most {largest}. {remedy}"
        ))
    }

    /// A discrete policy that has solved its task may well be certain, so that counts only while the run is stuck.
    fn collapsed_entropy(&self, entropy: f64, is_stuck: bool) -> Option<String> {
        let has_collapsed = match self.action_dimensions {
            Some(dimensions) => entropy < MIN_ENTROPY_PER_DIMENSION * dimensions as f64,
            None => entropy < MIN_DISCRETE_ENTROPY && is_stuck,
        };
        let remedy = if self.settings.number("temperature.initial").is_some() {
            "Set temperature.learn = true, or raise temperature.target_entropy or temperature.initial."
        } else if self.settings.number("policy.entropy_weight").is_some() {
            "Raise policy.entropy_weight, or lower learning_rate."
        } else {
            "Lower learning_rate."
        };
        has_collapsed
            .then(|| format!("The policy's entropy has collapsed to {entropy:.2}, so it no longer explores. {remedy}"))
    }
}

fn describe_setback(setback: Setback) -> String {
    match setback {
        Setback::NeverRose { first, recent } => format!(
            "The return is not improving: it is {} now, and was {} at the start. Raise steps, or gamma if rewards come \
             long after their cause, or try another learning_rate. If the observation hides part of the state, raise \
             frame_stack.",
            format_return(recent),
            format_return(first)
        ),
        Setback::FellBack { best, recent } => format!(
            "The return has stopped improving, and has fallen from {} to {}. Lower learning_rate or \
             optimizer.final_rate_share.",
            format_return(best),
            format_return(recent)
        ),
    }
}
