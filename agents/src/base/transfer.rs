//! Moving numbers between the host and a device, and the ways to avoid that in an update.
#![allow(clippy::disallowed_methods, reason = "this is where transfers are counted")]

use std::cell::RefCell;
use std::collections::VecDeque;

use burn::tensor::{Device, Int, Tensor, TensorData};
use covey_kernels::gpu::{self, costs};

use super::Random;

/// The most constants of each type that one thread keeps on its device.
const KEPT_CONSTANTS: usize = 32;

pub fn to_device<const D: usize>(values: Vec<f32>, shape: [usize; D], device: &Device) -> Tensor<D> {
    count_upload(&values, device);
    Tensor::from_data(TensorData::new(values, shape), device)
}

pub fn indices_to_device<const D: usize>(indices: Vec<i64>, shape: [usize; D], device: &Device) -> Tensor<D, Int> {
    count_upload(&indices, device);
    Tensor::from_data(TensorData::new(indices, shape), device)
}

fn count_upload<T>(values: &[T], device: &Device) {
    if !gpu::is_cpu(device) {
        costs::count_upload(size_of_val(values));
    }
}

/// Waits for the device to compute the tensor, and gives its values.
pub fn to_host<const D: usize>(tensor: Tensor<D>) -> Vec<f32> {
    if !gpu::is_cpu(&tensor.device()) {
        costs::count_wait();
    }
    tensor.try_into_vec_as().expect("the device hands back its own tensors")
}

/// [`to_host`] for a tensor of one element.
pub fn to_scalar(tensor: Tensor<1>) -> f32 {
    to_host(tensor)[0]
}

/// Standard normal draws. A GPU makes them itself, from a seed that `random` gives.
pub fn normals<const D: usize>(shape: [usize; D], random: &mut Random, device: &Device) -> Tensor<D> {
    let device = &device.clone().inner();
    let drawn_there = if gpu::is_noise_from_host(device) { None } else { gpu::normals(shape, random.seed(), device) };
    drawn_there.unwrap_or_else(|| to_device(random.normals(shape.iter().product()), shape, device))
}

/// [`to_device`] for values that every update needs alike. They are uploaded only the first time.
pub fn constant<const D: usize>(values: Vec<f32>, shape: [usize; D], device: &Device) -> Tensor<D> {
    thread_local!(static KEPT: RefCell<Kept<f32, Tensor<1>>> = RefCell::default());
    let device = &device.clone().inner();
    if gpu::is_cpu(device) {
        return to_device(values, shape, device);
    }
    let flat = [values.len()];
    KEPT.with_borrow_mut(|kept| find_or_upload(kept, values, device, |values| to_device(values, flat, device)))
        .reshape(shape)
}

/// [`constant`] for indices.
pub fn constant_indices(indices: Vec<i64>, device: &Device) -> Tensor<1, Int> {
    thread_local!(static KEPT: RefCell<Kept<i64, Tensor<1, Int>>> = RefCell::default());
    let shape = [indices.len()];
    if gpu::is_cpu(device) {
        return indices_to_device(indices, shape, device);
    }
    KEPT.with_borrow_mut(|kept| {
        find_or_upload(kept, indices, device, |indices| indices_to_device(indices, shape, device))
    })
}

/// Values with their device and their tensor there, the most recently used first.
type Kept<Value, T> = VecDeque<(Vec<Value>, Device, T)>;

fn find_or_upload<Value: Clone + PartialEq, T: Clone>(
    kept: &mut Kept<Value, T>,
    values: Vec<Value>,
    device: &Device,
    upload: impl FnOnce(Vec<Value>) -> T,
) -> T {
    let position =
        kept.iter().position(|(kept_values, kept_device, _)| *kept_values == values && kept_device == device);
    let found = position.and_then(|position| kept.remove(position));
    let entry = found.unwrap_or_else(|| (values.clone(), device.clone(), upload(values)));
    let tensor = entry.2.clone();
    kept.push_front(entry);
    kept.truncate(KEPT_CONSTANTS);
    tensor
}

/// These `rows` of the matrix. Unlike burn's `select`, it uploads no indices, so it suits a few that change.
pub fn select_rows(matrix: Tensor<2>, rows: &[usize]) -> Tensor<2> {
    let row = |&index: &usize| matrix.clone().narrow(0, index, 1);
    if let [only] = rows { row(only) } else { Tensor::cat(rows.iter().map(row).collect(), 0) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::device;

    #[test]
    fn a_constant_is_uploaded_again_only_after_many_others() {
        let mut kept = Kept::default();
        let mut uploads = 0;
        let mut get = |value: usize| {
            let found = find_or_upload(&mut kept, vec![value], &device(), |values| {
                uploads += 1;
                values
            });
            assert_eq!(found, [value]);
            uploads
        };
        assert_eq!([get(0), get(1), get(0), get(1)], [1, 2, 2, 2]);
        // 0 is now the least recently used.
        let filled = (2..=KEPT_CONSTANTS).map(&mut get).last().unwrap();
        assert_eq!([get(1), get(0)], [filled, filled + 1]);
    }
}
