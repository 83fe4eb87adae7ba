//! The arithmetic of one optimizer step.

use burn::tensor::Tensor;
#[cfg(test)]
use covey_kernels::{OptimizerKind, OptimizerStep};

/// Takes the step in plain tensor operations. This is the kernels' reference.
#[cfg(test)]
pub fn unfused(
    step: OptimizerStep,
    weights: &mut Tensor<2>,
    moments: &mut [Tensor<2>; 2],
    target: Option<&mut Tensor<2>>,
    gradient: Tensor<2>,
) {
    let [mean, square] = moments;
    let [beta1, beta2] = step.decays;
    mean.inplace(|mean| mean * beta1 + gradient.clone() * (1.0 - beta1));
    square.inplace(|square| square * beta2 + gradient.clone().square() * (1.0 - beta2));
    let direction = match step.kind {
        OptimizerKind::Adam => mean.clone() * step.corrections[0],
        OptimizerKind::Rmsprop => gradient,
    };
    let variance = match step.kind {
        OptimizerKind::Adam => square.clone() * step.corrections[1],
        OptimizerKind::Rmsprop => (square.clone() - mean.clone().square()).clamp_min(0.0),
    };
    weights
        .inplace(|weights| weights * step.shrink - direction / (variance.sqrt() + step.epsilon) * step.learning_rate);
    if let Some(target) = target {
        target.inplace(|target| target * (1.0 - step.polyak) + weights.clone() * step.polyak);
    }
}

/// Scales all gradients alike so that their joint norm is at most `max_norm`, unless that is 0.
pub fn clip_by_global_norm(gradients: Vec<Tensor<2>>, max_norm: f32) -> Vec<Tensor<2>> {
    if max_norm == 0.0 {
        return gradients;
    }
    // The CPU can look at the norm without waiting, and mostly finds that there is nothing to do.
    if let Some(squares) = gradients.iter().map(covey_kernels::sum_of_squares).sum::<Option<f32>>() {
        let norm = squares.sqrt();
        let scaled = |gradient| if norm <= max_norm { gradient } else { gradient * (max_norm / norm) };
        return gradients.into_iter().map(scaled).collect();
    }
    let squares = Tensor::cat(gradients.iter().map(|gradient| gradient.clone().square().sum()).collect(), 0);
    let norm = squares.sum().sqrt();
    let factor = (norm.clamp_min(max_norm).recip() * max_norm).unsqueeze::<2>();
    gradients.into_iter().map(|gradient| gradient * factor.clone()).collect()
}
