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
use super::policies::Choice;
use crate::base::{Random, Report};
use crate::data::{Task, Transitions};
use crate::nn::{Archive, Inputs};
use crate::value::distributional::Returns;

/// Each member's value [M, B] of an action, and any distributions behind them.
pub type Predictor = Box<dyn Fn(&Inputs, Tensor<3>) -> (Tensor<2>, Option<Returns>) + Send>;

pub trait Critics: Send + 'static {
    fn new(task: &Task, settings: &Settings, random: &mut Random) -> Self;

    /// Takes one step towards the returns that follow from the policy's `next` choice.
    fn train(&mut self, rows: &Transitions, next: Choice, progress: f32, random: &mut Random, report: &mut Report);

    /// What the policy maximises, [1, B]. `alpha` is the weight of any entropy bonus.
    fn value(&self, seen: &Inputs, action: Tensor<3>, alpha: Option<Tensor<2>>, random: &mut Random) -> Tensor<2>;

    fn predictor(&self, alpha: Option<Tensor<2>>) -> Predictor;

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid>;
}
