//! The imitation loss, and the gate that decides in which states an actor imitates a rival.

use burn::tensor::Tensor;
use serde::Deserialize;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Imitation {
    pub pairs: usize,
    pub gate: Gate,
    pub weight: f32,
}

/// When an actor imitates a rival.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Gate {
    /// Variant I: the rival's critic gives the rival's action more than this critic gives this one.
    Rival,
    /// Variant II: this critic prefers the rival's action too. The paper's V(s) is on both sides of
    /// that comparison, so it is left out.
    Both,
    Always,
}

impl Gate {
    /// How far the gate is open in each state, [1, B]. A tie between the two pairs' values opens it halfway.
    ///
    /// `value` and `rival_value` are each pair's value of its own action. `second_opinion` gives this pair's value of
    /// the rival's action.
    pub fn openness(
        self,
        value: Tensor<2>,
        rival_value: Tensor<2>,
        second_opinion: impl FnOnce() -> Tensor<2>,
    ) -> Tensor<2> {
        let rival_is_better = ((rival_value - value.clone()).sign() + 1.0) * 0.5;
        match self {
            Self::Rival => rival_is_better,
            Self::Both => rival_is_better * second_opinion().greater(value).float(),
            Self::Always => value.ones_like(),
        }
    }
}

/// The mean gated squared distance of `action` [1, B, A] from a rival's.
pub fn imitation_loss(action: Tensor<3>, rival_action: Tensor<3>, gate: Tensor<2>) -> Tensor<1> {
    ((action - rival_action).square().sum_dim(2).squeeze_dim::<2>(2) * gate).mean()
}
