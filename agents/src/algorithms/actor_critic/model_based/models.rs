//! The networks of the dynamics models, and their losses. Each member predicts a Gaussian over what a step changes and earns.
//!
//! ```text
//! target   t = (s' - s, r)
//! loss     L = Σ_members mean ((μ(s, a) - t)² exp(-v(s, a)) + v(s, a))       v is the log variance
//! sample   t̂ = μ + exp(v / 2) ε,   ε ~ N(0, I)
//! ```
//!
//! A second ensemble may learn from (s', a) whether the step is terminal, by cross-entropy.

use burn::tensor::Tensor;

use super::steps::{dealt, select_rows};
use crate::base::to_host;
use crate::nn::{Mlp, network_of};

/// The log variance is held softly between these.
const LOG_VARIANCE_RANGE: (f32, f32) = (-10.0, 0.5);

#[derive(Clone)]
pub struct Models {
    /// The layers that give the means, followed by the raw log variances.
    pub transition: Mlp,
    /// The layers that give the logit of a terminal state, unless bounds decide that.
    pub termination: Option<Mlp>,
}

network_of!(Models: transition, termination);

/// Steps as the models learn from them. Each tensor is [1 or M, B, any].
pub struct Examples {
    pub inputs: Tensor<3>,
    pub targets: Tensor<3>,
    /// The inputs and the labels of the termination models, if those are to learn.
    pub terminals: Option<[Tensor<3>; 2]>,
}

impl Examples {
    /// These rows, in an equal part for each of `groups`.
    pub fn select(&self, rows: &[usize], groups: usize) -> Self {
        let select = |column: &Tensor<3>| dealt(select_rows(column.clone(), rows), groups);
        Self {
            inputs: select(&self.inputs),
            targets: select(&self.targets),
            terminals: self.terminals.as_ref().map(|pair| pair.each_ref().map(select)),
        }
    }
}

impl Models {
    /// The mean and the log variance, [M, B, O + 1] each.
    pub fn gaussian(&self, inputs: Tensor<3>) -> (Tensor<3>, Tensor<3>) {
        let output = self.transition.forward(inputs);
        let width = output.dims()[2] / 2;
        (output.clone().narrow(2, 0, width), bounded_log_variance(output.narrow(2, width, width)))
    }

    pub fn loss(&self, examples: &Examples) -> Tensor<1> {
        let (mean, log_variance) = self.gaussian(examples.inputs.clone());
        let loss = gaussian_loss(mean, log_variance, examples.targets.clone());
        match self.termination_errors(examples) {
            Some(errors) => loss + errors.sum(),
            None => loss,
        }
    }

    /// For each member, the geometric mean over outputs of its mean squared errors and of any cross-entropy. A plain
    /// mean would follow only the noisiest output, such as a reward for a terminal state.
    pub fn errors(&self, examples: &Examples) -> Vec<f32> {
        let (mean, _) = self.gaussian(examples.inputs.clone());
        let squared_errors = (mean - examples.targets.clone()).square().mean_dim(1);
        let errors = std::iter::once(squared_errors).chain(self.termination_errors(examples)).collect();
        let least_variance = LOG_VARIANCE_RANGE.0.exp();
        to_host((Tensor::cat(errors, 2) + least_variance).log().mean_dim(2).exp())
    }

    /// Each member's mean cross-entropy, [M, 1, 1].
    fn termination_errors(&self, examples: &Examples) -> Option<Tensor<3>> {
        let [inputs, labels] = examples.terminals.clone()?;
        let logits = self.termination.as_ref()?.forward(inputs);
        Some((softplus(logits.clone()) - logits * labels).mean_dim(1))
    }
}

/// log(1 + exp(x)), in a form that cannot overflow.
fn softplus(x: Tensor<3>) -> Tensor<3> {
    let size = x.clone().abs();
    (x + size.clone()) * 0.5 + size.neg().exp().log1p()
}

pub fn bounded_log_variance(raw: Tensor<3>) -> Tensor<3> {
    let (lowest, highest) = LOG_VARIANCE_RANGE;
    let capped = softplus(raw.neg() + highest).neg() + highest;
    softplus(capped - lowest) + lowest
}

pub fn gaussian_loss(mean: Tensor<3>, log_variance: Tensor<3>, target: Tensor<3>) -> Tensor<1> {
    let members = mean.dims()[0] as f32;
    ((mean - target).square() * log_variance.clone().neg().exp() + log_variance).mean() * members
}

pub fn gaussian_sample(mean: Tensor<3>, log_variance: Tensor<3>, noise: Tensor<3>) -> Tensor<3> {
    mean + (log_variance * 0.5).exp() * noise
}
