//! Observations as networks take them, and ways to cut and join batches of them.

use burn::tensor::{Device, Tensor};

use crate::base::indices_to_device;
use crate::onnx::{Graph, Value};

/// Observations as tensors. The leading axis G counts groups: it is 1, or M if each member has a batch of its own.
#[derive(Clone)]
pub struct Inputs {
    /// All that is not an image, side by side, [G, B, width].
    pub vector: Option<Tensor<3>>,
    /// The images, each [G, B, height, width, channels]. Stacked frames are further channels.
    pub images: Vec<Tensor<5>>,
}

/// [`Inputs`] in an ONNX graph.
pub struct GraphInputs<'g> {
    pub graph: &'g Graph,
    pub vector: Option<Value<'g>>,
    /// The images, each [B, channels, height, width], as ONNX's convolution takes them.
    pub images: Vec<Value<'g>>,
}

impl Inputs {
    /// The number of observations in each group.
    pub fn batch_size(&self) -> usize {
        self.vector.as_ref().map_or_else(|| self.images[0].dims()[1], |vector| vector.dims()[1])
    }

    pub fn device(&self) -> Device {
        self.vector.as_ref().map_or_else(|| self.images[0].device(), Tensor::device)
    }

    /// The batch in consecutive chunks of at most `max_size` observations.
    pub fn chunks(&self, max_size: usize) -> impl Iterator<Item = Self> {
        let batch_size = self.batch_size();
        (0..batch_size).step_by(max_size).map(move |start| self.narrow(start, max_size.min(batch_size - start)))
    }

    /// The observations at these indices of the batch.
    pub fn select(&self, indices: &[usize]) -> Self {
        let count = indices.len();
        let indices = indices_to_device(indices.iter().map(|&index| index as i64).collect(), [count], &self.device());
        Self {
            vector: self.vector.clone().map(|vector| vector.select(1, indices.clone())),
            images: self.images.iter().map(|image| image.clone().select(1, indices.clone())).collect(),
        }
    }

    /// This batch, followed by the other.
    pub fn cat(&self, other: &Self) -> Self {
        fn cat<const D: usize>((first, second): (&Tensor<D>, &Tensor<D>)) -> Tensor<D> {
            Tensor::cat(vec![first.clone(), second.clone()], 1)
        }
        Self {
            vector: self.vector.as_ref().zip(other.vector.as_ref()).map(cat),
            images: self.images.iter().zip(&other.images).map(cat).collect(),
        }
    }

    /// The `length` observations from `start` on.
    pub fn narrow(&self, start: usize, length: usize) -> Self {
        Self {
            vector: self.vector.clone().map(|vector| vector.narrow(1, start, length)),
            images: self.images.iter().map(|image| image.clone().narrow(1, start, length)).collect(),
        }
    }

    /// Cuts the batch into equal groups, one for each member.
    pub fn split(&self, groups: usize) -> Self {
        fn regroup<const D: usize>(tensor: &Tensor<D>, groups: usize) -> Tensor<D> {
            let mut shape = tensor.dims();
            shape[0] = groups;
            shape[1] /= groups;
            tensor.clone().reshape(shape)
        }
        Self {
            vector: self.vector.as_ref().map(|vector| regroup(vector, groups)),
            images: self.images.iter().map(|image| regroup(image, groups)).collect(),
        }
    }
}
