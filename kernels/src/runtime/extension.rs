//! A burn backend extension that makes a kernel on slices into one differentiable operation.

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

    /// Computes the output, and what to save. The saved value is used only if `is_tracked`.
    fn forward(&self, inputs: [&[f32]; N], is_tracked: bool) -> (Buffer, Self::Saved);

    /// Computes the gradient of each input that `needs_grad`, from the gradient of the output.
    fn backward(
        &self,
        context: Context<'_, Self::Saved, N>,
        grad_output: &[f32],
        needs_grad: [bool; N],
    ) -> [Option<Buffer>; N];
}

/// What the backward pass knows of the forward one.
pub struct Context<'a, Saved, const N: usize> {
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
    /// Returns `None` for a tensor of another device.
    pub fn new<const D: usize>(tensor: &Tensor<D>) -> Option<Self> {
        if tensor.is_tracked() {
            tensor.clone().try_into_primitive::<Autodiff<Flex>>().ok().map(Self::Tracked)
        } else {
            tensor.clone().inner().try_into_primitive::<Flex>().ok().map(Self::Constant)
        }
    }

    /// The tensor's values in row-major order. They are copied only if they lie in another order.
    pub fn contiguous(&self) -> FlexTensor {
        match self {
            Self::Constant(tensor) => tensor.to_contiguous(),
            Self::Tracked(tensor) => tensor.primitive().to_contiguous(),
        }
    }
}

/// Runs `kernel` to give a tensor of `shape`, and puts it on the autodiff tape if any operand is tracked.
pub fn apply<K: Kernel<N>, const N: usize, const D: usize>(
    kernel: K,
    operands: [Operand; N],
    shape: [usize; D],
) -> Tensor<D> {
    let inputs = operands.each_ref().map(Operand::contiguous);
    let is_tracked = operands.iter().any(|operand| matches!(operand, Operand::Tracked(_)));
    let (output, saved) = kernel.forward(inputs.each_ref().map(FlexTensor::storage), is_tracked);
    let output = flex_tensor(output, shape.into());
    if !is_tracked {
        return Tensor::from_primitive::<Flex>(output);
    }
    let nodes = operands.map(|operand| match operand {
        Operand::Constant(tensor) => Autodiff::<Flex>::from_inner(tensor).node(),
        Operand::Tracked(tensor) => tensor.node(),
    });
    let entry = TapeEntry { kernel, inputs, output: output.clone(), saved };
    let tracked_output = match entry.prepare::<NoCheckpointing>(nodes).compute_bound().stateful() {
        OpsKind::Tracked(step) => step.finish((), output),
        OpsKind::UnTracked(step) => step.finish(output),
    };
    Tensor::from_primitive::<Autodiff<Flex>>(tracked_output)
}

pub fn flex_tensor(values: Buffer, shape: Shape) -> FlexTensor {
    FlexTensor::from_data(TensorData::from_bytes(values.into_bytes(), shape, DType::F32))
}

/// One use of a kernel, on the autodiff tape. Each use has its own entry, so a graph may hold many.
struct TapeEntry<K: Kernel<N>, const N: usize> {
    kernel: K,
    inputs: [FlexTensor; N],
    output: FlexTensor,
    saved: K::Saved,
}

impl<K: Kernel<N>, const N: usize> fmt::Debug for TapeEntry<K, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(std::any::type_name::<K>())
    }
}

impl<K: Kernel<N>, const N: usize> Backward<Flex, N> for TapeEntry<K, N> {
    type State = ();

    fn backward(self, ops: Ops<(), N>, gradients: &mut Gradients, _: &mut Checkpointer) {
        let Self { kernel, inputs, output, saved } = self;
        let grad_output = gradients.consume::<Flex>(&ops.node).to_contiguous();
        let context = Context { inputs: inputs.each_ref().map(FlexTensor::storage), output: output.storage(), saved };
        let needs_grad = ops.parents.each_ref().map(Option::is_some);
        let grad_inputs = kernel.backward(context, grad_output.storage(), needs_grad);
        for ((parent, grad_input), input) in ops.parents.into_iter().zip(grad_inputs).zip(inputs) {
            if let (Some(parent), Some(grad_input)) = (parent, grad_input) {
                gradients.register::<Flex>(parent.id, flex_tensor(grad_input, input.shape()));
            }
        }
    }
}
