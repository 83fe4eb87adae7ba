//! Fresh experience in order, for the methods that learn from that and not from replay.

use covey_proto::{Batch, Dtype, Field, Invalid, Schema, require, rollout};

use super::spec::AgentSpec;
use crate::base::settings::SharedSettings;
use crate::nn::History;

/// How a method's rounds are gathered. One round is one update.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rounds {
    /// The size of a round, in steps or, if episodes must be whole, in episodes.
    pub quota: u64,
    /// If episodes must be whole, the steps after which one is cut off.
    pub max_episode_steps: Option<u64>,
    /// The number of updates by which the parameters that chose an action may be behind.
    pub max_lag: u64,
}

impl Rounds {
    pub(crate) fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let in_episodes = self.max_episode_steps.is_some();
        let key = if in_episodes { "episodes" } else { "steps" };
        let max = if in_episodes { 1 << 16 } else { 1 << 24 };
        require!((1..=max).contains(&self.quota), "rollout.{key} is {}; it must be 1 to {max}", self.quota);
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

/// What a round's steps have besides their tensors. It stays on the host, where recursions over time are cheap.
#[derive(Debug, Clone, Default)]
pub struct Rollout {
    pub rewards: Vec<f32>,
    /// Each step's discount: γ, or 0 after a terminal state.
    pub discounts: Vec<f32>,
    /// Whether the step is the last of an unbroken run, so that the next entry is not its successor.
    pub is_cut: Vec<bool>,
    /// For each step, each choice's index and then the sampled amounts before they were clipped.
    pub samples: Vec<f32>,
    /// Each sample's log-probability under the behavior policy, which is the one that acted.
    pub log_probs: Vec<f32>,
}

impl Rollout {
    /// Returns `None` for a batch that was drawn from replay.
    pub(crate) fn new(batch: &Batch, spec: &AgentSpec, rewards: &[f32]) -> Option<Self> {
        let is_cut = batch.cuts.clone()?;
        // The extra columns are in the order of `recorded`.
        let extra = |index: usize| Dtype::Float32.to_f32(&batch.extras()[index]);
        let log_probs = extra(0);
        let mut samples = spec.actions.inputs(batch.action());
        let choices = spec.actions.branches().len();
        let amounts = spec.actions.amounts();
        if amounts > 0 {
            for (sample, unclipped) in samples.chunks_mut(choices + amounts).zip(extra(1).chunks(amounts)) {
                sample[choices..].copy_from_slice(unclipped);
            }
        }
        Some(Self { rewards: rewards.to_vec(), discounts: batch.discount(), is_cut, samples, log_probs })
    }

    /// The largest difference between `log_probs` and the behavior policy's. It is only rounding error if the policy
    /// that gave `log_probs` took every step.
    pub fn behavior_gap(&self, log_probs: &[f32]) -> f32 {
        log_probs.iter().zip(&self.log_probs).map(|(current, behavior)| (current - behavior).abs()).fold(0.0, f32::max)
    }

    /// The indices of each unbroken run of steps.
    pub fn runs(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
        let mut end = 0;
        self.is_cut.split_inclusive(|&is_cut| is_cut).map(move |run| {
            let start = end;
            end += run.len();
            start..end
        })
    }
}

/// The bound on a recorded log-probability, sample or memory. No honest one comes near it, and its square is finite.
pub const EXTRA_LIMIT: f32 = 1e6;

pub fn bounded_extra(name: &str, shape: &[usize]) -> Field {
    Field {
        low: vec![-f64::from(EXTRA_LIMIT)],
        high: vec![EXTRA_LIMIT.into()],
        ..Field::new(name, Dtype::Float32, shape)
    }
}

pub fn extra_column(values: Vec<f32>) -> Vec<u8> {
    values.into_iter().flat_map(|value| value.clamp(-EXTRA_LIMIT, EXTRA_LIMIT).to_le_bytes()).collect()
}

/// The extra fields that actors record, in the order in which `Policy::act_for_replay` gives them.
pub fn recorded(schema: &Schema, spec: &AgentSpec) -> Vec<Field> {
    let mut extras = vec![bounded_extra("log_probability", &[])];
    if spec.actions.is_mixed() {
        extras.push(bounded_extra("sample", &[spec.actions.amounts()]));
    } else if spec.actions.amounts() > 0 {
        extras.push(bounded_extra("sample", &schema.action().shape));
    }
    extras.extend(spec.memory_field());
    extras.extend(rollout::history_fields(schema, spec.settings.frame_stack));
    extras
}

/// What came before each step of a round, if the networks have memory.
pub(super) fn history(batch: &Batch, spec: &AgentSpec) -> Option<History> {
    let shape = spec.observations.memory?;
    let is_cut = batch.cuts.as_ref()?;
    let states = Dtype::Float32.to_f32(&batch.extras()[1 + usize::from(spec.actions.amounts() > 0)]);
    Some(History::of_steps(shape, states, |row| row == 0 || is_cut[row - 1], &spec.device))
}
