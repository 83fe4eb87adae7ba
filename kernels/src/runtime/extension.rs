//! A burn backend extension: makes a kernel on slices into one differentiable operation.

use std::fmt;

use burn::backend::autodiff::checkpoint::base::Checkpointer;
use burn::backend::autodiff::checkpoint::strategy::NoCheckpointing;
use burn::backend::autodiff::grads::Gradients;
use burn::backend::autodiff::ops::{Backward, Ops, OpsKind};
use burn::backend::flex::FlexTensor;
use burn::backend::tensor::FloatTensor;
use burn::backend::{Autodiff, AutodiffBackend, Flex, TensorMetadata};
use burn::tensor::{DType, Shape, Tensor, TensorData};

use super::buffer::Buffer;

/// A function of `N` row-major arrays, with its own backward pass.
pub trait Kernel<const N: usize>: Send + Sync + 'static {
    /// What the forward pass leaves for the backward one, besides its inputs and output.
    type Saved: Send;

    /// `Saved` will be used only if `is_tracked`.
    fn forward(&self, inputs: [&[f32]; N], is_tracked: bool) -> (Buffer, Self::Saved);

    /// The gradient of each input that is `wanted`, from that of the output.
    fn backward(&self, trace: Trace<'_, Self::Saved, N>, gradient: &[f32], wanted: [bool; N]) -> [Option<Buffer>; N];
}

pub struct Trace<'a, Saved, const N: usize> {
    pub inputs: [&'a [f32]; N],
    pub output: &'a [f32],
    pub saved: Saved,
}

/// A tensor on the flex device.
pub enum Operand {
    Constant(FlexTensor),
    Tracked(FloatTensor<Autodiff<Flex>>),
}

impl Operand {
    /// `None` for a tensor of another device.
    pub fn of<const D: usize>(tensor: &Tensor<D>) -> Option<Self> {
        if tensor.is_tracked() {
            tensor.clone().try_into_primitive::<Autodiff<Flex>>().ok().map(Self::Tracked)
        } else {
            tensor.clone().inner().try_into_primitive::<Flex>().ok().map(Self::Constant)
        }
    }

    /// Its values in row-major order. They are copied only if they were not already so.
    pub fn contiguous(&self) -> FlexTensor {
        match self {
            Self::Constant(tensor) => tensor.to_contiguous(),
            Self::Tracked(tensor) => tensor.primitive().to_contiguous(),
        }
    }
}

pub fn apply<K: Kernel<N>, const N: usize, const D: usize>(
    kernel: K,
    operands: [Operand; N],
    shape: [usize; D],
) -> Tensor<D> {
    let inputs = operands.each_ref().map(Operand::contiguous);
    let is_tracked = operands.iter().any(|operand| matches!(operand, Operand::Tracked(_)));
    let (output, saved) = kernel.forward(inputs.each_ref().map(FlexTensor::storage), is_tracked);
    let output = flex(output, shape.into());
    if !is_tracked {
        return Tensor::from_primitive::<Flex>(output);
    }
    let nodes = operands.map(|operand| match operand {
        Operand::Constant(tensor) => Autodiff::<Flex>::from_inner(tensor).node(),
        Operand::Tracked(tensor) => tensor.node(),
    });
    let record = Record { kernel, inputs, output: output.clone(), saved };
    Tensor::from_primitive::<Autodiff<Flex>>(
        match record.prepare::<NoCheckpointing>(nodes).compute_bound().stateful() {
            OpsKind::Tracked(step) => step.finish((), output),
            OpsKind::UnTracked(step) => step.finish(output),
        },
    )
}

fn flex(values: Buffer, shape: Shape) -> FlexTensor {
    FlexTensor::from_data(TensorData::from_bytes(values.into_bytes(), shape, DType::F32))
}

/// One use of a kernel, on the autodiff tape. Each use has its own, so a graph may hold many.
struct Record<K: Kernel<N>, const N: usize> {
    kernel: K,
    inputs: [FlexTensor; N],
    output: FlexTensor,
    saved: K::Saved,
}

impl<K: Kernel<N>, const N: usize> fmt::Debug for Record<K, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(std::any::type_name::<K>())
    }
}

impl<K: Kernel<N>, const N: usize> Backward<Flex, N> for Record<K, N> {
    type State = ();

    fn backward(self, ops: Ops<(), N>, gradients: &mut Gradients, _: &mut Checkpointer) {
        let Self { kernel, inputs, output, saved } = self;
        let gradient = gradients.consume::<Flex>(&ops.node).to_contiguous();
        let trace = Trace { inputs: inputs.each_ref().map(FlexTensor::storage), output: output.storage(), saved };
        let found = kernel.backward(trace, gradient.storage(), ops.parents.each_ref().map(Option::is_some));
        for ((parent, values), input) in ops.parents.into_iter().zip(found).zip(inputs) {
            if let (Some(parent), Some(values)) = (parent, values) {
                gradients.register::<Flex>(parent.id, flex(values, input.shape()));
            }
        }
    }
}
