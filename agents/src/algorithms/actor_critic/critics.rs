//! The critics' side of the update.

pub mod bac;
pub mod distributional;
mod distributional_network;
pub mod ensemble_rule;
pub mod scalar;
mod value_loss;

use burn::tensor::Tensor;
use covey_proto::Invalid;

use super::Settings;
use super::policies::ActionSample;
use crate::base::{DeviceMetrics, Random};
use crate::data::{AgentSpec, Transitions};
use crate::nn::{Inputs, StateVisitor};
use crate::value::distributional::ReturnDistribution;

/// Each member's value [M, B] of an action, and any distributions behind them.
pub type Predictor = Box<dyn Fn(&Inputs, Tensor<3>) -> (Tensor<2>, Option<ReturnDistribution>) + Send>;

pub trait Critics: Send + 'static {
    fn new(spec: &AgentSpec, settings: &Settings, random: &mut Random) -> Self;

    /// Takes one step towards the returns that follow from the policy's `next` choice.
    fn train(
        &mut self,
        batch: &Transitions,
        next: ActionSample,
        progress: f32,
        random: &mut Random,
        metrics: &mut DeviceMetrics,
    );

    /// What the policy maximizes, [1, B]. `alpha` is the weight of any entropy bonus.
    fn value(
        &self,
        observation: &Inputs,
        action: Tensor<3>,
        alpha: Option<Tensor<2>>,
        random: &mut Random,
    ) -> Tensor<2>;

    fn predictor(&self, alpha: Option<Tensor<2>>) -> Predictor;

    fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid>;
}
