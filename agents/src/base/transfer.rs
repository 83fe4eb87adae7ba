//! Moving numbers between the host and a device.

use burn::tensor::{Device, Int, Tensor, TensorData};

use super::Random;

pub fn to_device<const D: usize>(values: Vec<f32>, shape: [usize; D], device: &Device) -> Tensor<D> {
    Tensor::from_data(TensorData::new(values, shape), device)
}

/// Standard normal draws, [1, B, width].
pub fn normals(batch_size: usize, width: usize, random: &mut Random, device: &Device) -> Tensor<3> {
    to_device(random.normals(batch_size * width), [1, batch_size, width], &device.clone().inner())
}

pub fn indices_to_device<const D: usize>(indices: Vec<i64>, shape: [usize; D], device: &Device) -> Tensor<D, Int> {
    Tensor::from_data(TensorData::new(indices, shape), device)
}

pub fn to_host<const D: usize>(tensor: Tensor<D>) -> Vec<f32> {
    tensor.try_into_vec_as().expect("the device hands back its own tensors")
}
