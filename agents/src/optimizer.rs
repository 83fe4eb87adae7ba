//! The arithmetic of one optimiser step.

use burn::tensor::Tensor;

use crate::settings::OptimizerKind;

/// One step of Adam or centred RMSProp, with all that depends on the step count worked out.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub kind: OptimizerKind,
    pub rate: f32,
    pub epsilon: f32,
    /// What is kept of each moment.
    pub decays: [f32; 2],
    /// Adam's factors for moments that started at 0.
    pub corrections: [f32; 2],
    /// What weight decay leaves of each weight.
    pub shrink: f32,
    /// The share of the new weights that the target takes.
    pub polyak: f32,
}

impl Step {
    /// The step in plain tensor operations: for devices without a kernel, and as its reference.
    pub fn compose(
        self,
        weights: &mut Tensor<2>,
        moments: &mut [Tensor<2>; 2],
        target: Option<&mut Tensor<2>>,
        gradient: Tensor<2>,
    ) {
        let [mean, square] = moments;
        mean.inplace(|mean| mean * self.decays[0] + gradient.clone() * (1.0 - self.decays[0]));
        square.inplace(|square| square * self.decays[1] + gradient.clone().square() * (1.0 - self.decays[1]));
        let (direction, variance) = match self.kind {
            OptimizerKind::Adam => (mean.clone() * self.corrections[0], square.clone() * self.corrections[1]),
            OptimizerKind::Rmsprop => (gradient, (square.clone() - mean.clone().square()).clamp_min(0.0)),
        };
        weights.inplace(|weights| weights * self.shrink - direction / (variance.sqrt() + self.epsilon) * self.rate);
        if let Some(target) = target {
            target.inplace(|target| target * (1.0 - self.polyak) + weights.clone() * self.polyak);
        }
    }
}

/// Scales all gradients alike so that their joint norm is at most `max_norm`, unless that is 0.
pub fn clip(gradients: Vec<Tensor<2>>, max_norm: f32) -> Vec<Tensor<2>> {
    if max_norm == 0.0 {
        return gradients;
    }
    let squares = Tensor::cat(gradients.iter().map(|gradient| gradient.clone().square().sum()).collect(), 0);
    let factor = (squares.sum().sqrt().clamp_min(max_norm).recip() * max_norm).unsqueeze::<2>();
    gradients.into_iter().map(|gradient| gradient * factor.clone()).collect()
}
