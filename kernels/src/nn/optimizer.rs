//! The optimizer's step and the target's move, in one pass over memory and in place.

use burn::backend::Flex;
use burn::backend::flex::FlexTensor;
use burn::tensor::Tensor;
use serde::Deserialize;

use crate::runtime::extension::Operand;
use crate::runtime::isa::Isa;
use crate::runtime::threads::{run_all, threads_for};

/// A weight's step takes about as long as this many multiply-adds of a matrix product.
const COST: usize = 64;
/// The moments of a dead unit decay into subnormal numbers, which are a hundred times slower.
const NEGLIGIBLE: f32 = 1e-30;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OptimizerKind {
    Adam,
    Rmsprop,
}

/// One step of Adam or centered RMSProp, with all that depends on the step count worked out.
#[derive(Debug, Clone, Copy)]
pub struct OptimizerStep {
    pub kind: OptimizerKind,
    pub learning_rate: f32,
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

/// Takes the step in place. Returns false, having done nothing, on another device.
pub fn optimize(
    step: OptimizerStep,
    weights: &mut Tensor<2>,
    moments: &mut [Tensor<2>; 2],
    target: Option<&mut Tensor<2>>,
    gradient: &Tensor<2>,
) -> bool {
    optimize_with(Isa::best(), step, weights, moments, target, gradient)
}

pub fn optimize_with(
    isa: Isa,
    step: OptimizerStep,
    weights: &mut Tensor<2>,
    [mean, square]: &mut [Tensor<2>; 2],
    target: Option<&mut Tensor<2>>,
    gradient: &Tensor<2>,
) -> bool {
    let mut tensors: Vec<&mut Tensor<2>> = [weights, mean, square].into_iter().chain(target).collect();
    let contiguous = |tensor: &Tensor<2>| Operand::of(tensor).map(|operand| operand.contiguous());
    let arrays: Option<Vec<FlexTensor>> = tensors.iter().map(|tensor| contiguous(tensor)).collect();
    let (Some(mut arrays), Some(gradient)) = (arrays, contiguous(gradient)) else { return false };
    // Letting go of the tensors leaves `arrays` as the only holders, unless a copy is still in use.
    tensors.iter_mut().for_each(|tensor| drop(tensor.extract()));

    let gradient: &[f32] = gradient.storage();
    let threads = threads_for(COST * gradient.len());
    let share = gradient.len().div_ceil(threads);
    let mut shares: Vec<_> = arrays.iter_mut().map(|array| array.storage_mut::<f32>().chunks_mut(share)).collect();
    let jobs = gradient
        .chunks(share)
        .map(|gradient| (gradient, shares.iter_mut().filter_map(Iterator::next).collect()))
        .collect();
    run_all(threads, jobs, |(gradient, mut arrays): (_, Vec<&mut [f32]>)| {
        if let [weights, mean, square, target @ ..] = &mut arrays[..] {
            isa.vectorized(
                #[inline(always)]
                || advance(step, gradient, [weights, mean, square], target.first_mut().map(|target| &mut **target)),
            );
        }
    });

    for (tensor, array) in tensors.into_iter().zip(arrays) {
        *tensor = Tensor::from_primitive::<Flex>(array);
    }
    true
}

#[inline(always)]
fn advance(
    step: OptimizerStep,
    gradient: &[f32],
    [weights, mean, square]: [&mut [f32]; 3],
    mut target: Option<&mut [f32]>,
) {
    /// Short enough that the new weights are still in the L1 cache when the target reads them.
    const STRETCH: usize = 1024;
    let OptimizerStep { learning_rate, epsilon, decays, corrections, shrink, polyak, .. } = step;
    let is_adam = step.kind == OptimizerKind::Adam;
    let flush = |moment: f32| if moment.abs() < NEGLIGIBLE { 0.0 } else { moment };

    for start in (0..gradient.len()).step_by(STRETCH) {
        let stretch = start..gradient.len().min(start + STRETCH);
        let moments = mean[stretch.clone()].iter_mut().zip(&mut square[stretch.clone()]);
        for ((weight, &gradient), (mean, square)) in
            weights[stretch.clone()].iter_mut().zip(&gradient[stretch.clone()]).zip(moments)
        {
            *mean = flush(*mean * decays[0] + gradient * (1.0 - decays[0]));
            *square = flush(*square * decays[1] + gradient * gradient * (1.0 - decays[1]));
            let (direction, variance) = match is_adam {
                true => (*mean * corrections[0], *square * corrections[1]),
                false => (gradient, (*square - *mean * *mean).max(0.0)),
            };
            *weight = *weight * shrink - direction / (variance.sqrt() + epsilon) * learning_rate;
        }
        if let Some(target) = &mut target {
            for (target, weight) in target[stretch.clone()].iter_mut().zip(&weights[stretch]) {
                *target = *target * (1.0 - polyak) + weight * polyak;
            }
        }
    }
}
