//! A learning rate that descends the loss too, by a scalar Adam of its own.
//!
//! The last step was the rate times a direction that did not depend on it. So the slope of the loss in
//! the rate's logarithm is the gradient's dot product with that step, and no second derivative is needed.

use burn::tensor::Tensor;
use covey_proto::Invalid;
use serde::{Deserialize, Serialize};

use crate::base::settings::{SharedSettings, not_negative};
use crate::nn::{Network, StateVisitor};

/// Below this, a step is lost in the rounding of f32 weights.
const RATE_RANGE: (f64, f64) = (1e-6, 1.0);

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
        let needs_own_target = self.rate > 0.0 && self.objective == Objective::Residual;
        if needs_own_target { shared.require_no_target("the residual hypergradient") } else { Ok(()) }
    }
}

pub struct SelfTuning {
    settings: Hypergradient,
    adam: ScalarAdam,
    /// Each block's weights before the last step.
    previous: Vec<Tensor<2>>,
}

#[derive(Serialize, Deserialize)]
struct ScalarAdam {
    rate: f64,
    moments: [f64; 2],
    /// `None` before the network's first step.
    steps: Option<u32>,
}

impl SelfTuning {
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

    /// `None` if the rate is fixed.
    pub fn objective(&self) -> Option<Objective> {
        (self.settings.rate > 0.0).then_some(self.settings.objective)
    }

    /// Call it before each step, with gradients whose sum is the objective's. Gives the slope.
    pub fn tune<'a>(&mut self, network: &mut impl Network, gradients: impl Iterator<Item = &'a Vec<Tensor<2>>>) -> f64 {
        let now = weights(network);
        let moves: Vec<_> = now.iter().zip(&self.previous).map(|(now, before)| now.clone() - before.clone()).collect();
        let products = gradients
            .flat_map(|blocks| blocks.iter().zip(&moves))
            .map(|(gradient, step)| (gradient.clone() * step.clone()).sum());
        let slope = f64::from(Tensor::cat(products.collect(), 0).sum().into_scalar::<f32>());
        self.previous = now;
        self.adam.gradient_step(slope, self.settings);
        slope
    }

    pub fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        for (index, block) in self.previous.iter_mut().enumerate() {
            visitor.tensor(&format!("rate.previous.{index}"), block)?;
        }
        visitor.value("rate", &mut self.adam)
    }
}

impl ScalarAdam {
    fn gradient_step(&mut self, slope_in_logarithm: f64, Hypergradient { rate: size, logarithmic, .. }: Hypergradient) {
        let steps = *self.steps.insert(self.steps.map_or(0, |steps| steps.saturating_add(1)));
        if steps == 0 {
            return;
        }
        let slope = if logarithmic { slope_in_logarithm } else { slope_in_logarithm / self.rate };
        self.moments = [0.9 * self.moments[0] + 0.1 * slope, 0.999 * self.moments[1] + 0.001 * slope * slope];
        let [mean, square] = [(self.moments[0], 0.9f64), (self.moments[1], 0.999)]
            .map(|(moment, decay)| moment / (1.0 - decay.powf(steps.into())));
        let change = -f64::from(size) * mean / (square.sqrt() + 1e-8);
        self.rate =
            if logarithmic { self.rate * change.exp() } else { self.rate + change }.clamp(RATE_RANGE.0, RATE_RANGE.1);
    }
}

fn weights(network: &mut impl Network) -> Vec<Tensor<2>> {
    network.blocks().into_iter().map(|block| block.values.clone()).collect()
}
