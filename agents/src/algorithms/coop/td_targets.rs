//! The critics' TD targets under each method that the pairs can be built on.
//!
//! With v_i = min_k Q̄_k(s', π̄_i(s') + noise), the target of pair i is:
//!
//! ```text
//! TD3    r + γ v_i
//! SD3    r + γ Σ softmax(β v_i) v_i, over several draws of the noise
//! DARC   r + γ (ν min_j v_j + (1 - ν) max_j v_j)
//! CAL    r + γ Q̄_j(s', π_i(s') + noise) + c (min_k Q̄_k(s, a) - Q̄_i(s, π_i(s) + noise)), where j is the other pair
//! ```

use burn::tensor::{Tensor, activation};
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::Pair;
use crate::base::Random;
use crate::base::settings::{SharedSettings, not_negative, unit_interval};
use crate::data::Transitions;
use crate::nn::Inputs;
use crate::optim::min_over_targets;
use crate::value::Critic;

/// The base method, whose targets the critics learn.
#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Base {
    rule: Rule,
    cal_advantage: f32,
    darc_least_share: f32,
    darc_agreement: f32,
    sd3_beta: f32,
    sd3_draws: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Rule {
    Td3,
    Cal,
    Darc,
    Sd3,
}

impl Base {
    pub fn check(&self, pairs: usize, shared: &SharedSettings) -> Result<(), Invalid> {
        require!(
            pairs == 2 || ![Rule::Cal, Rule::Darc].contains(&self.rule),
            "CAL and DARC are defined for 2 pairs, not {pairs}"
        );
        require!((1..=1024).contains(&self.sd3_draws), "base.sd3_draws is {}; it must be 1 to 1024", self.sd3_draws);
        unit_interval("base.cal_advantage", self.cal_advantage)?;
        unit_interval("base.darc_least_share", self.darc_least_share)?;
        not_negative("base.darc_agreement", self.darc_agreement)?;
        not_negative("base.sd3_beta", self.sd3_beta)?;
        if self.rule == Rule::Cal { shared.require_one_step("CAL") } else { Ok(()) }
    }

    pub fn scores_jointly(&self) -> bool {
        self.rule == Rule::Cal
    }

    /// The weight of each critic's squared distance from the other.
    pub fn agreement_weight(&self) -> Option<f32> {
        (self.rule == Rule::Darc).then_some(self.darc_agreement)
    }

    /// The number of next actions that are drawn for each row.
    pub fn next_action_draws(&self) -> usize {
        if self.rule == Rule::Sd3 { self.sd3_draws } else { 1 }
    }

    /// A target [1, B] for each pair.
    pub fn td_targets(&self, pairs: &[Pair], batch: &Transitions, random: &mut Random) -> Vec<Tensor<2>> {
        // This is v_i, [draws, B].
        let next_values = |pair: &Pair, random: &mut Random| {
            let action = pair.actor.target().action(&batch.next_observation).repeat_dim(0, self.next_action_draws());
            min_target_value(pairs, &batch.next_observation, pair.actor.online.noise.smooth(action, random))
        };
        match self.rule {
            Rule::Td3 => pairs.iter().map(|pair| batch.bootstrap(next_values(pair, random))).collect(),
            Rule::Sd3 => pairs
                .iter()
                .map(|pair| batch.bootstrap(soft_maximum(next_values(pair, random), self.sd3_beta)))
                .collect(),
            // Under DARC and CAL both actors meet the same noise.
            Rule::Darc => {
                let noise = random.fork();
                let values = Tensor::cat(pairs.iter().map(|pair| next_values(pair, &mut noise.clone())).collect(), 0);
                vec![batch.bootstrap(blend_min_and_max(values, self.darc_least_share)); 2]
            }
            Rule::Cal => self.cal_targets(pairs, batch, &random.fork()),
        }
    }

    fn cal_targets(&self, pairs: &[Pair], batch: &Transitions, noise: &Random) -> Vec<Tensor<2>> {
        let q = min_target_value(pairs, &batch.observation, batch.action.clone());
        let target = |pair: &Pair, other: &Pair| {
            let actor = &pair.actor.online;
            let mut noise = noise.clone();
            let mut value = |critic: &Critic, observation: &Inputs| {
                let action = actor.noise.smooth(actor.action(observation), &mut noise);
                critic.values(observation, Some(action), None)
            };
            let advantage = q.clone() - value(pair.critic.target(), &batch.observation);
            let next_value = value(other.critic.target(), &batch.next_observation);
            advantage * self.cal_advantage + batch.bootstrap(next_value)
        };
        vec![target(&pairs[0], &pairs[1]), target(&pairs[1], &pairs[0])]
    }
}

/// The least of all target critics' values of `actions` [N, B, A], as [N, B].
fn min_target_value(pairs: &[Pair], observation: &Inputs, actions: Tensor<3>) -> Tensor<2> {
    min_over_targets(pairs.iter().map(|pair| pair.critic.target().values_of_each(observation, actions.clone())))
        .squeeze_dim(0)
}

/// The mean of `values` [N, B] under their softmax at the inverse temperature `beta`, as [1, B].
pub fn soft_maximum(values: Tensor<2>, beta: f32) -> Tensor<2> {
    (activation::softmax(values.clone() * beta, 0) * values).sum_dim(0)
}

/// A weighted mean of the least and the greatest of `values` [N, B], as [1, B].
fn blend_min_and_max(values: Tensor<2>, min_weight: f32) -> Tensor<2> {
    values.clone().min_dim(0) * min_weight + values.max_dim(0) * (1.0 - min_weight)
}
