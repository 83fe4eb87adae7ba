//! Fresh experience in order, for the methods that learn from that and not from replay.

use covey_proto::{Batch, Dtype, Field, Invalid, Schema, require, rollout};

use super::spec::AgentSpec;
use crate::base::ActionKind;
use crate::base::settings::SharedSettings;

/// How a method's rounds are gathered. One round is one update.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rounds {
    /// In steps or, if they must be whole, in episodes.
    pub quota: u64,
    /// If episodes must be whole, the steps after which one is cut off.
    pub max_episode_steps: Option<u64>,
    /// Updates by which the parameters that chose an action may be behind.
    pub max_lag: u64,
}

impl Rounds {
    pub(crate) fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let (key, most) = if self.max_episode_steps.is_some() { ("episodes", 1 << 16) } else { ("steps", 1 << 24) };
        require!((1..=most).contains(&self.quota), "rollout.{key} is {}; it must be 1 to {most}", self.quota);
        require!(self.max_lag <= 2, "rollout.max_lag is {}; it must be 0 to 2", self.max_lag);
        require!(self.max_episode_steps != Some(0), "rollout.max_episode_steps is 0; it must be at least 1");
        require!(
            shared.n_step == 1 && !shared.prioritized,
            "{} learns from fresh steps in order, so n_step and prioritized do not apply; see lambda",
            shared.algo
        );
        Ok(())
    }
}

/// What a round's rows have besides their tensors. It stays on the host, where recursions over time are cheap.
#[derive(Debug, Clone, Default)]
pub struct Rollout {
    pub rewards: Vec<f32>,
    /// Gamma, or 0 after a terminal state.
    pub discounts: Vec<f32>,
    /// The next row is not this one's next step.
    pub is_cut: Vec<bool>,
    /// [B, A] before they were clipped, or each choice's index.
    pub samples: Vec<f32>,
    /// Of the policy that acted.
    pub log_probs: Vec<f32>,
}

impl Rollout {
    pub(crate) fn new(batch: &Batch, spec: &AgentSpec) -> Option<Self> {
        let extra = |index: usize| Dtype::Float32.to_f32(&batch.extras()[index]);
        Some(Self {
            is_cut: batch.cuts.clone()?,
            rewards: batch.reward().into_iter().map(|reward| spec.settings.reward.of(reward)).collect(),
            discounts: batch.discount(),
            samples: if spec.actions.kind() == ActionKind::Discrete {
                spec.actions.inputs(batch.action())
            } else {
                extra(1)
            },
            log_probs: extra(0),
        })
    }

    /// The largest difference from these log-probabilities. It is rounding alone if their policy took every step.
    pub fn behavior_gap(&self, log_probs: &[f32]) -> f32 {
        log_probs.iter().zip(&self.log_probs).map(|(now, then)| (now - then).abs()).fold(0.0, f32::max)
    }

    /// The rows of each unbroken run of steps.
    pub fn runs(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
        let mut end = 0;
        self.is_cut.split_inclusive(|&is_cut| is_cut).map(move |run| {
            end += run.len();
            end - run.len()..end
        })
    }
}

/// No honest log-probability or sample comes near it, and their squares stay finite.
pub const EXTRA_LIMIT: f32 = 1e6;

/// With the extra columns that actors record, in the order of [`crate::agent::Policy::act_for_replay`].
pub fn recorded(schema: &Schema, frame_stack: usize) -> Result<Schema, Invalid> {
    let bounded = |name, shape| Field {
        low: vec![-f64::from(EXTRA_LIMIT)],
        high: vec![EXTRA_LIMIT.into()],
        ..Field::new(name, Dtype::Float32, shape)
    };
    let sample = (!schema.action().categorical).then(|| bounded("sample", &schema.action().shape));
    let extras =
        [bounded("log_probability", &[])].into_iter().chain(sample).chain(rollout::history_fields(schema, frame_stack));
    Schema::new(schema.observation().to_vec(), schema.action().clone(), extras.collect())
}
