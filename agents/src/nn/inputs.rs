//! Observations as networks take them, and choosing among their rows.

use burn::tensor::{Device, Tensor};

use crate::base::indices_to_device;
use crate::onnx::{Graph, Value};

/// Observations as tensors. The leading axis G is 1, or M if each member has rows of its own.
#[derive(Clone)]
pub struct Inputs {
    /// [G, B, width]: all that is not an image, side by side.
    pub vector: Option<Tensor<3>>,
    /// [G, B, height, width, channels] each. Stacked frames are further channels.
    pub images: Vec<Tensor<5>>,
}

/// [`Inputs`] in an ONNX graph.
pub struct GraphInputs<'g> {
    pub graph: &'g Graph,
    pub vector: Option<Value<'g>>,
    /// [B, channels, height, width] each, as ONNX's convolution takes them.
    pub images: Vec<Value<'g>>,
}

impl Inputs {
    /// In each group.
    pub fn batch_size(&self) -> usize {
        self.vector.as_ref().map_or_else(|| self.images[0].dims()[1], |vector| vector.dims()[1])
    }

    pub fn device(&self) -> Device {
        self.vector.as_ref().map_or_else(|| self.images[0].device(), Tensor::device)
    }

    /// At most so many rows each.
    pub fn parts(&self, most: usize) -> impl Iterator<Item = Self> {
        (0..self.batch_size()).step_by(most).map(move |start| self.narrow(start, most.min(self.batch_size() - start)))
    }

    pub fn select(&self, rows: &[usize]) -> Self {
        let rows = indices_to_device(rows.iter().map(|&row| row as i64).collect(), [rows.len()], &self.device());
        Self {
            vector: self.vector.clone().map(|vector| vector.select(1, rows.clone())),
            images: self.images.iter().map(|image| image.clone().select(1, rows.clone())).collect(),
        }
    }

    /// These rows and then the other's.
    pub fn chain(&self, other: &Self) -> Self {
        fn both<const D: usize>((first, second): (&Tensor<D>, &Tensor<D>)) -> Tensor<D> {
            Tensor::cat(vec![first.clone(), second.clone()], 1)
        }
        Self {
            vector: self.vector.as_ref().zip(other.vector.as_ref()).map(both),
            images: self.images.iter().zip(&other.images).map(both).collect(),
        }
    }

    pub fn narrow(&self, start: usize, rows: usize) -> Self {
        Self {
            vector: self.vector.clone().map(|vector| vector.narrow(1, start, rows)),
            images: self.images.iter().map(|image| image.clone().narrow(1, start, rows)).collect(),
        }
    }

    /// Cuts the rows into equal groups, one for each member.
    pub fn split(&self, groups: usize) -> Self {
        fn regroup<const D: usize>(tensor: &Tensor<D>, groups: usize) -> Tensor<D> {
            let mut shape = tensor.dims();
            (shape[0], shape[1]) = (groups, shape[1] / groups);
            tensor.clone().reshape(shape)
        }
        Self {
            vector: self.vector.as_ref().map(|vector| regroup(vector, groups)),
            images: self.images.iter().map(|image| regroup(image, groups)).collect(),
        }
    }
}
