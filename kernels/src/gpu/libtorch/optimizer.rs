//! The optimizer's step and the target network's Polyak update, in place.

use burn::backend::LibTorch;
use burn::backend::libtorch::TchTensor;
use burn::tensor::Tensor;

use super::Operand;
use crate::nn::optimizer::{OptimizerKind, OptimizerStep};

/// `tensors` are the weights, the two moments and any target.
pub fn optimize(step: OptimizerStep, tensors: &mut [&mut Tensor<2>], gradient: &Tensor<2>) -> Option<()> {
    let stand_in = gradient;
    let gradient = Operand::new(gradient)?.value();
    let mut arrays: Vec<TchTensor> =
        tensors.iter_mut().map(|tensor| take_for_writing(tensor, stand_in)).collect::<Option<_>>()?;
    if let [weights, mean, square, target @ ..] = &mut arrays[..] {
        update(step, &gradient.tensor, &mut weights.tensor, [&mut mean.tensor, &mut square.tensor]);
        for target in target {
            let _ = target.tensor.lerp_(&weights.tensor, f64::from(step.polyak));
        }
    }
    for (tensor, array) in tensors.iter_mut().zip(arrays) {
        **tensor = Tensor::from_primitive::<LibTorch>(array);
    }
    Some(())
}

/// Takes the tensor's memory, or a copy of it if something else still holds that, such as weights to be published.
fn take_for_writing(tensor: &mut Tensor<2>, stand_in: &Tensor<2>) -> Option<TchTensor> {
    let array = std::mem::replace(tensor, stand_in.clone()).inner().try_into_primitive::<LibTorch>().ok()?;
    Some(if array.can_mut() { array } else { TchTensor::new(array.tensor.copy()) })
}

fn update(
    step: OptimizerStep,
    gradient: &tch::Tensor,
    weights: &mut tch::Tensor,
    [mean, square]: [&mut tch::Tensor; 2],
) {
    let _ = mean.lerp_(gradient, f64::from(1.0 - step.decays[0]));
    let _ = square.lerp_(&gradient.square(), f64::from(1.0 - step.decays[1]));
    let mut epsilon = f64::from(step.epsilon);
    let mut rate = f64::from(step.learning_rate);
    let (direction, deviation) = match step.kind {
        OptimizerKind::Adam => {
            // The bias corrections move into the two scalars, which saves two passes over the weights.
            let deviation_correction = f64::from(step.corrections[1]).sqrt();
            epsilon /= deviation_correction;
            rate *= f64::from(step.corrections[0]) / deviation_correction;
            (&*mean, square.sqrt())
        }
        OptimizerKind::Rmsprop => (gradient, (&*square - mean.square()).relu_().sqrt_()),
    };
    if step.shrink != 1.0 {
        *weights *= f64::from(step.shrink);
    }
    let _ = weights.addcdiv_(&(direction * -rate), &(deviation + epsilon));
}
