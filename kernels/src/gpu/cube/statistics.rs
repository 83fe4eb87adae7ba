//! Standardizing observations, and keeping the running statistics to do that by.

use burn::backend::Cube;
use burn::tensor::Tensor;
use burn_cubecl::kernel::into_contiguous;
use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::{Operand, buffer, clamp_keeping_nan, cubes_for, empty, threads};

fn constant<const D: usize>(tensor: &Tensor<D>) -> Option<CubeTensor> {
    if tensor.is_tracked() { None } else { Some(into_contiguous(Operand::new(tensor)?.value())) }
}

pub fn standardize(
    values: &Tensor<3>,
    statistics: [&Tensor<2>; 2],
    min_variance: f32,
    limit: f32,
) -> Option<Tensor<3>> {
    let shape @ [groups, batch_size, width] = values.dims();
    let values = constant(values)?;
    let output = empty(shape, &values.device);
    let client = &values.client;
    let count = groups * batch_size * width;
    standardize_kernel::launch(
        client,
        cubes_for(client, count),
        threads(),
        buffer(&values),
        buffer(&constant(statistics[0])?),
        buffer(&constant(statistics[1])?),
        buffer(&output),
        count,
        width,
        min_variance,
        limit,
    );
    Some(Tensor::from_primitive::<Cube>(output))
}

#[cube(launch)]
fn standardize_kernel(
    values: &[f32],
    means: &[f32],
    variances: &[f32],
    output: &mut [f32],
    count: usize,
    width: usize,
    min_variance: f32,
    limit: f32,
) {
    if ABSOLUTE_POS < count {
        let column = ABSOLUTE_POS % width;
        let standardized = (values[ABSOLUTE_POS] - means[column]) / variances[column].max(min_variance).sqrt();
        output[ABSOLUTE_POS] = clamp_keeping_nan(standardized, -limit, limit);
    }
}

pub fn mix_statistics(statistics: [&Tensor<2>; 2], values: &Tensor<2>, weight: f32) -> Option<[Tensor<2>; 2]> {
    let [rows, width] = values.dims();
    let values = constant(values)?;
    let mixed = [(); 2].map(|()| empty([1, width], &values.device));
    let client = &values.client;
    mixing_kernel::launch(
        client,
        cubes_for(client, width),
        threads(),
        buffer(&values),
        buffer(&constant(statistics[0])?),
        buffer(&constant(statistics[1])?),
        buffer(&mixed[0]),
        buffer(&mixed[1]),
        rows,
        width,
        weight,
    );
    Some(mixed.map(Tensor::from_primitive::<Cube>))
}

#[cube(launch)]
fn mixing_kernel(
    values: &[f32],
    means: &[f32],
    variances: &[f32],
    new_means: &mut [f32],
    new_variances: &mut [f32],
    rows: usize,
    width: usize,
    weight: f32,
) {
    if ABSOLUTE_POS < width {
        let mut sum = 0f32;
        for row in 0..rows {
            sum += values[row * width + ABSOLUTE_POS];
        }
        let batch_mean = sum / rows as f32;
        let mut squares = 0f32;
        for row in 0..rows {
            let centered = values[row * width + ABSOLUTE_POS] - batch_mean;
            squares += centered * centered;
        }
        let delta = batch_mean - means[ABSOLUTE_POS];
        new_means[ABSOLUTE_POS] = means[ABSOLUTE_POS] + delta * weight;
        let old_part = (variances[ABSOLUTE_POS] + delta * delta * weight) * (1f32 - weight);
        new_variances[ABSOLUTE_POS] = old_part + squares / rows as f32 * weight;
    }
}
