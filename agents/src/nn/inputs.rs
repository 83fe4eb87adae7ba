//! Observations as networks take them, and ways to cut and join batches of them.

use burn::tensor::{Device, Tensor};

use super::{History, masked};
use crate::base::indices_to_device;
use crate::onnx::{Graph, Value};

/// Observations as tensors. The leading axis G counts groups: it is 1, or M if each member has a batch of its own.
#[derive(Clone, Default)]
pub struct Inputs {
    /// All that is not an image, side by side, [G, B, width].
    pub vector: Option<Tensor<3>>,
    /// The images, each [G, B, height, width, channels]. Stacked frames are further channels.
    pub images: Vec<Tensor<5>>,
    /// Under an action mask, 1 for each value of each branch that is allowed and 0 for any other, [1, B, values].
    pub allowed: Option<Tensor<3>>,
    /// What came before each observation, if the networks have memory.
    pub history: Option<History>,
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
        if let Some(wanted) = self.history.as_ref().and_then(|history| history.wanted.as_ref()) {
            return wanted.dims()[0];
        }
        self.vector.as_ref().map_or_else(|| self.images[0].dims()[1], |vector| vector.dims()[1])
    }

    pub fn device(&self) -> Device {
        self.vector.as_ref().map_or_else(|| self.images[0].device(), Tensor::device)
    }

    /// The `scores` [M, B, values] of these observations' actions, of which no forbidden one can be the highest.
    pub fn masked(&self, scores: Tensor<3>) -> Tensor<3> {
        match &self.allowed {
            Some(allowed) => masked(scores, allowed.clone()),
            None => scores,
        }
    }

    /// The batch in consecutive chunks of at most `max_size` observations.
    pub fn chunks(&self, max_size: usize) -> impl Iterator<Item = Self> {
        let batch_size = self.batch_size();
        (0..batch_size).step_by(max_size).map(move |start| self.narrow(start, max_size.min(batch_size - start)))
    }

    /// The observations at these indices of the batch.
    pub fn select(&self, rows: &[usize]) -> Self {
        let indices = indices_to_device(rows.iter().map(|&row| row as i64).collect(), [rows.len()], &self.device());
        Self {
            vector: self.vector.clone().map(|vector| vector.select(1, indices.clone())),
            images: self.images.iter().map(|image| image.clone().select(1, indices.clone())).collect(),
            allowed: self.allowed.clone().map(|allowed| allowed.select(1, indices.clone())),
            history: self.history.as_ref().map(|history| history.select(rows, indices.clone())),
        }
    }

    /// This batch, followed by the other. Neither has a history.
    pub fn cat(&self, other: &Self) -> Self {
        fn cat<const D: usize>((first, second): (&Tensor<D>, &Tensor<D>)) -> Tensor<D> {
            Tensor::cat(vec![first.clone(), second.clone()], 1)
        }
        Self {
            vector: self.vector.as_ref().zip(other.vector.as_ref()).map(cat),
            images: self.images.iter().zip(&other.images).map(cat).collect(),
            allowed: self.allowed.as_ref().zip(other.allowed.as_ref()).map(cat),
            history: None,
        }
    }

    /// The `length` observations from `start` on.
    pub fn narrow(&self, start: usize, length: usize) -> Self {
        Self {
            vector: self.vector.clone().map(|vector| vector.narrow(1, start, length)),
            images: self.images.iter().map(|image| image.clone().narrow(1, start, length)).collect(),
            allowed: self.allowed.clone().map(|allowed| allowed.narrow(1, start, length)),
            history: self.history.as_ref().map(|history| history.narrow(start, length)),
        }
    }

    /// Cuts the batch into equal groups, one for each member. A batch with a history can be only one group.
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
            allowed: self.allowed.as_ref().map(|allowed| regroup(allowed, groups)),
            history: self.history.clone(),
        }
    }
}
