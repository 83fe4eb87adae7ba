//! A categorical critic's softmax, projection and cross-entropy, with a thread for each row.

use burn::backend::Cube;
use burn::backend::ops::FloatTensorOps;
use burn::tensor::Tensor;
use burn_cubecl::kernel::into_contiguous;
use cubecl::prelude::*;

use super::{Operand, buffer, clamp_keeping_nan, cubes_for, empty, threads};
use crate::gpu::tape::record;

pub fn softmax(logits: &Tensor<3>) -> Option<Tensor<3>> {
    let shape @ [members, rows, atoms] = logits.dims();
    let operand = Operand::new(logits)?;
    let logits = into_contiguous(operand.value());
    let output = empty(shape, &logits.device);
    let client = &logits.client;
    let rows = members * rows;
    softmax_kernel::launch(client, cubes_for(client, rows), threads(), buffer(&logits), buffer(&output), rows, atoms);
    Some(record([operand], output.clone(), move |gradient, _| {
        let mean = Cube::float_sum_dim(Cube::float_mul(gradient.clone(), output.clone()), 2);
        [Some(Cube::float_mul(Cube::float_sub(gradient, mean), output))]
    }))
}

#[cube(launch)]
fn softmax_kernel(logits: &[f32], output: &mut [f32], rows: usize, atoms: usize) {
    if ABSOLUTE_POS < rows {
        let start = ABSOLUTE_POS * atoms;
        let (highest, normalizer) = highest_and_normalizer(logits, start, atoms);
        for index in start..start + atoms {
            output[index] = (logits[index] - highest).exp() / normalizer;
        }
    }
}

/// A row's highest logit, and the sum of the exponentials of the logits less that.
#[cube]
fn highest_and_normalizer(logits: &[f32], start: usize, atoms: usize) -> (f32, f32) {
    let mut highest = logits[start];
    for index in start..start + atoms {
        highest = highest.max(logits[index]);
    }
    let mut normalizer = 0f32;
    for index in start..start + atoms {
        normalizer += (logits[index] - highest).exp();
    }
    (highest, normalizer)
}

pub fn cross_entropy(logits: &Tensor<3>, target: &Tensor<3>) -> Option<Tensor<2>> {
    let shape @ [members, batch_size, atoms] = logits.dims();
    let operand = Operand::new(logits)?;
    let logits = into_contiguous(operand.value());
    let target = into_contiguous(Operand::new(target)?.value());
    let losses = empty([members, batch_size], &logits.device);
    let own_gradients = empty(shape, &logits.device);
    let client = &logits.client;
    cross_entropy_kernel::launch(
        client,
        cubes_for(client, members * batch_size),
        threads(),
        buffer(&logits),
        buffer(&target),
        buffer(&losses),
        buffer(&own_gradients),
        members * batch_size,
        target.meta.num_elements() / atoms,
        atoms,
    );
    Some(record([operand], losses, move |gradient, _| {
        [Some(Cube::float_mul(own_gradients, Cube::float_reshape(gradient, [members, batch_size, 1].into())))]
    }))
}

/// Gives each row's loss, and the gradient of that loss alone. The target's rows repeat if there are fewer.
#[cube(launch)]
fn cross_entropy_kernel(
    logits: &[f32],
    target: &[f32],
    losses: &mut [f32],
    gradients: &mut [f32],
    rows: usize,
    target_rows: usize,
    atoms: usize,
) {
    if ABSOLUTE_POS < rows {
        let start = ABSOLUTE_POS * atoms;
        let target_start = ABSOLUTE_POS % target_rows * atoms;
        let (highest, normalizer) = highest_and_normalizer(logits, start, atoms);
        let mut mass = 0f32;
        let mut expected_logit = 0f32;
        for atom in 0..atoms {
            mass += target[target_start + atom];
            expected_logit += target[target_start + atom] * (logits[start + atom] - highest);
        }
        losses[ABSOLUTE_POS] = mass * normalizer.ln() - expected_logit;
        for atom in 0..atoms {
            let probability = (logits[start + atom] - highest).exp() / normalizer;
            gradients[start + atom] = mass * probability - target[target_start + atom];
        }
    }
}

pub fn project_onto_grid(
    values: &Tensor<3>,
    weights: &Tensor<3>,
    low: f32,
    spacing: f32,
    atoms: usize,
) -> Option<Tensor<3>> {
    let [groups, batch_size, width] = values.dims();
    let values = into_contiguous(Operand::new(values)?.value());
    let weights = into_contiguous(Operand::new(weights)?.value());
    let output = empty([groups, batch_size, atoms], &values.device);
    let client = &values.client;
    projection_kernel::launch(
        client,
        cubes_for(client, groups * batch_size * atoms),
        threads(),
        buffer(&values),
        buffer(&weights),
        buffer(&output),
        GridLaunch::new(groups * batch_size, width, atoms, low, spacing),
    );
    Some(Tensor::from_primitive::<Cube>(output))
}

#[derive(CubeLaunch, CubeType)]
struct Grid {
    rows: usize,
    /// The number of atoms in each row of the target.
    width: usize,
    atoms: usize,
    low: f32,
    spacing: f32,
}

/// Each thread collects the mass of one point of the grid, so no two add to one place.
#[cube(launch)]
fn projection_kernel(values: &[f32], weights: &[f32], output: &mut [f32], grid: &Grid) {
    let row = ABSOLUTE_POS / grid.atoms;
    if row < grid.rows {
        let point = (ABSOLUTE_POS % grid.atoms) as f32;
        let mut mass = 0f32;
        for atom in row * grid.width..(row + 1) * grid.width {
            let position = clamp_keeping_nan((values[atom] - grid.low) / grid.spacing, 0f32, (grid.atoms - 1) as f32);
            mass += weights[atom] * clamp_keeping_nan(1f32 - (position - point).abs(), 0f32, 1f32);
        }
        output[ABSOLUTE_POS] = mass;
    }
}
