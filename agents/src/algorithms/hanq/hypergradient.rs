//! A learning rate that descends the loss too, by a scalar Adam of its own.
//!
//! The last step was the rate times a direction that did not depend on it. So the hypergradient, the loss's derivative
//! in the rate's logarithm, is the gradient's dot product with that step, and no second derivative is needed.

use burn::tensor::Tensor;
use covey_proto::Invalid;
use serde::{Deserialize, Serialize};

use crate::base::settings::{SharedSettings, not_negative};
use crate::base::to_scalar;
use crate::nn::{Network, StateVisitor};

/// Below this learning rate, a step is lost in the rounding of f32 weights.
const MIN_RATE: f64 = 1e-6;
const MAX_RATE: f64 = 1.0;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Hypergradient {
    rate: f32,
    objective: Objective,
    logarithmic: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Objective {
    /// The gradient passes through the target too.
    Residual,
    SemiGradient,
}

impl Hypergradient {
    pub fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        not_negative("hypergradient.rate", self.rate)?;
        let differentiates_target = self.rate > 0.0 && self.objective == Objective::Residual;
        if differentiates_target { shared.require_no_target("the residual hypergradient") } else { Ok(()) }
    }
}

pub struct TunedLearningRate {
    settings: Hypergradient,
    adam: ScalarAdam,
    /// Each block's weights before the last step.
    previous: Vec<Tensor<2>>,
}

#[derive(Serialize, Deserialize)]
struct ScalarAdam {
    /// The learning rate that is being tuned.
    rate: f64,
    /// Running means of the gradient and of its square.
    moments: [f64; 2],
    /// The steps that this Adam has taken, or `None` before the network's first step.
    steps: Option<u32>,
}

impl TunedLearningRate {
    pub fn new(settings: Hypergradient, first_rate: f32, network: &mut impl Network) -> Self {
        Self {
            settings,
            adam: ScalarAdam { rate: first_rate.into(), moments: [0.0; 2], steps: None },
            previous: weights(network),
        }
    }

    pub fn get(&self) -> f32 {
        self.adam.rate as f32
    }

    /// What the tuning descends, or `None` if the rate is fixed.
    pub fn objective(&self) -> Option<Objective> {
        (self.settings.rate > 0.0).then_some(self.settings.objective)
    }

    /// Takes a step for the learning rate, which must come before each of the network's. Returns the hypergradient.
    ///
    /// The objective's gradient is `gradient` plus any `target_gradient`. Each has a tensor for each block of weights.
    pub fn tune(
        &mut self,
        network: &mut impl Network,
        gradient: &[Tensor<2>],
        target_gradient: Option<&[Tensor<2>]>,
    ) -> f64 {
        let current = weights(network);
        let last_step: Vec<_> =
            current.iter().zip(&self.previous).map(|(current, previous)| current.clone() - previous.clone()).collect();
        let mut products = Vec::new();
        for blocks in [gradient, target_gradient.unwrap_or_default()] {
            products.extend(blocks.iter().zip(&last_step).map(|(block, step)| (block.clone() * step.clone()).sum()));
        }
        let hypergradient = f64::from(to_scalar(Tensor::cat(products, 0).sum()));
        self.previous = current;
        self.adam.step(hypergradient, self.settings);
        hypergradient
    }

    pub fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        for (index, block) in self.previous.iter_mut().enumerate() {
            visitor.tensor(&format!("rate.previous.{index}"), block)?;
        }
        visitor.value("rate", &mut self.adam)
    }
}

impl ScalarAdam {
    fn step(&mut self, hypergradient: f64, settings: Hypergradient) {
        // Before the network's first step there is no last step, and so no hypergradient.
        let Some(steps) = self.steps else {
            self.steps = Some(0);
            return;
        };
        let steps = steps.saturating_add(1);
        self.steps = Some(steps);

        let gradient = if settings.logarithmic { hypergradient } else { hypergradient / self.rate };
        let [mean, square] = &mut self.moments;
        *mean = 0.9 * *mean + 0.1 * gradient;
        *square = 0.999 * *square + 0.001 * gradient * gradient;
        let unbiased_mean = *mean / (1.0 - 0.9f64.powf(steps.into()));
        let unbiased_square = *square / (1.0 - 0.999f64.powf(steps.into()));
        let change = -f64::from(settings.rate) * unbiased_mean / (unbiased_square.sqrt() + 1e-8);
        let rate = if settings.logarithmic { self.rate * change.exp() } else { self.rate + change };
        self.rate = rate.clamp(MIN_RATE, MAX_RATE);
    }
}

fn weights(network: &mut impl Network) -> Vec<Tensor<2>> {
    network.blocks().into_iter().map(|block| block.values.clone()).collect()
}
