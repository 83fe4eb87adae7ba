//! The critics' targets under each method that the pairs can be built on: TD3, CAL, DARC and SD3.

use burn::tensor::{Tensor, activation};
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::Pair;
use crate::base::Random;
use crate::base::settings::{SharedSettings, not_negative, unit_interval};
use crate::data::Transitions;
use crate::nn::Inputs;
use crate::optim::min_over_targets;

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
    pub fn agreement(&self) -> Option<f32> {
        (self.rule == Rule::Darc).then_some(self.darc_agreement)
    }

    /// Next actions for each row.
    pub fn draws(&self) -> usize {
        if self.rule == Rule::Sd3 { self.sd3_draws } else { 1 }
    }

    /// For each pair, [1, B].
    pub fn targets(&self, pairs: &[Pair], batch: &Transitions, random: &mut Random) -> Vec<Tensor<2>> {
        let here = &batch.observation;
        let next = &batch.next_observation;
        let smoothed = |pair: &Pair, random: &mut Random| {
            let action = pair.actor.target().action(next).repeat_dim(0, self.draws());
            least_value(pairs, next, pair.actor.online.noise.smooth(action, random))
        };
        // Under CAL and DARC both actors meet the same noise.
        match self.rule {
            Rule::Td3 => pairs.iter().map(|pair| batch.bootstrap(smoothed(pair, random))).collect(),
            Rule::Sd3 => {
                pairs.iter().map(|pair| batch.bootstrap(soft_maximum(smoothed(pair, random), self.sd3_beta))).collect()
            }
            Rule::Darc => {
                let noise = random.fork();
                let values = Tensor::cat(pairs.iter().map(|pair| smoothed(pair, &mut noise.clone())).collect(), 0);
                vec![batch.bootstrap(lean_to_least(values, self.darc_least_share)); 2]
            }
            Rule::Cal => {
                let noise = random.fork();
                let played = least_value(pairs, here, batch.action.clone());
                let target = |own: usize| {
                    let actor = &pairs[own].actor.online;
                    let mut noise = noise.clone();
                    let mut value = |critic: usize, observation| {
                        pairs[critic].critic.target().values(
                            observation,
                            Some(actor.noise.smooth(actor.action(observation), &mut noise)),
                            None,
                        )
                    };
                    (played.clone() - value(own, here)) * self.cal_advantage + batch.bootstrap(value(1 - own, next))
                };
                vec![target(0), target(1)]
            }
        }
    }
}

/// The least of all target critics' values of `actions` [N, B, A], [N, B].
fn least_value(pairs: &[Pair], observation: &Inputs, actions: Tensor<3>) -> Tensor<2> {
    min_over_targets(pairs.iter().map(|pair| pair.critic.target().values_of_each(observation, actions.clone())))
        .squeeze_dim(0)
}

/// [N, B] to [1, B].
pub fn soft_maximum(values: Tensor<2>, beta: f32) -> Tensor<2> {
    (activation::softmax(values.clone() * beta, 0) * values).sum_dim(0)
}

/// [N, B] to [1, B].
pub fn lean_to_least(values: Tensor<2>, share: f32) -> Tensor<2> {
    values.clone().min_dim(0) * share + values.max_dim(0) * (1.0 - share)
}
