//! The optimizer's step and the target network's Polyak update, in one launch for a block of weights.

use burn::backend::Cube;
use burn::tensor::Tensor;
use burn_cubecl::kernel::into_contiguous;
use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::{Operand, buffer, cubes_for, empty, threads};
use crate::nn::optimizer::{OptimizerKind, OptimizerStep};

/// `tensors` are the weights, the two moments and any target.
pub fn optimize(step: OptimizerStep, tensors: &mut [&mut Tensor<2>], gradient: &Tensor<2>) -> Option<()> {
    let stand_in = gradient;
    let gradient = into_contiguous(Operand::new(gradient)?.value());
    let arrays: Vec<CubeTensor> =
        tensors.iter_mut().map(|tensor| take_for_writing(tensor, stand_in)).collect::<Option<_>>()?;
    let client = &gradient.client;
    let count = gradient.meta.num_elements();
    let OptimizerStep { kind, learning_rate, epsilon, decays, corrections, shrink, polyak } = step;
    step_kernel::launch(
        client,
        cubes_for(client, count),
        threads(),
        buffer(&gradient),
        buffer(&arrays[0]),
        buffer(&arrays[1]),
        buffer(&arrays[2]),
        buffer(&arrays.get(3).cloned().unwrap_or_else(|| empty([1], &gradient.device))),
        StepLaunch::new(
            count,
            learning_rate,
            epsilon,
            decays[0],
            decays[1],
            corrections[0],
            corrections[1],
            shrink,
            polyak,
        ),
        kind == OptimizerKind::Adam,
        arrays.len() > 3,
    );
    for (tensor, array) in tensors.iter_mut().zip(arrays) {
        **tensor = Tensor::from_primitive::<Cube>(array);
    }
    Some(())
}

/// Takes the tensor's memory, or a copy of it if something else still holds that, such as weights to be published.
fn take_for_writing(tensor: &mut Tensor<2>, stand_in: &Tensor<2>) -> Option<CubeTensor> {
    let array = into_contiguous(std::mem::replace(tensor, stand_in.clone()).inner().try_into_primitive::<Cube>().ok()?);
    // On CUDA a copy may have gaps between its rows.
    Some(if array.can_mut() { array } else { into_contiguous(array.copy()) })
}

#[derive(CubeLaunch, CubeType)]
struct Step {
    count: usize,
    learning_rate: f32,
    epsilon: f32,
    mean_decay: f32,
    square_decay: f32,
    mean_correction: f32,
    square_correction: f32,
    shrink: f32,
    polyak: f32,
}

#[cube(launch)]
fn step_kernel(
    gradients: &[f32],
    weights: &mut [f32],
    means: &mut [f32],
    squares: &mut [f32],
    targets: &mut [f32],
    step: &Step,
    #[comptime] is_adam: bool,
    #[comptime] has_target: bool,
) {
    if ABSOLUTE_POS < step.count {
        let gradient = gradients[ABSOLUTE_POS];
        let mean = means[ABSOLUTE_POS] * step.mean_decay + gradient * (1.0 - step.mean_decay);
        let square = squares[ABSOLUTE_POS] * step.square_decay + gradient * gradient * (1.0 - step.square_decay);
        let direction = if is_adam { mean * step.mean_correction } else { gradient };
        let variance = if is_adam { square * step.square_correction } else { (square - mean * mean).max(0.0) };
        let change = direction / (variance.sqrt() + step.epsilon) * step.learning_rate;
        let weight = weights[ABSOLUTE_POS] * step.shrink - change;
        means[ABSOLUTE_POS] = mean;
        squares[ABSOLUTE_POS] = square;
        weights[ABSOLUTE_POS] = weight;
        if has_target {
            targets[ABSOLUTE_POS] = targets[ABSOLUTE_POS] * (1.0 - step.polyak) + weight * step.polyak;
        }
    }
}
