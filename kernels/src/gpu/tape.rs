//! Putting a GPU kernel's result on burn's autodiff tape, with a closure as its backward pass.

use std::fmt;

use burn::backend::autodiff::checkpoint::base::Checkpointer;
use burn::backend::autodiff::checkpoint::strategy::NoCheckpointing;
use burn::backend::autodiff::grads::Gradients;
use burn::backend::autodiff::ops::{Backward, Ops, OpsKind};
use burn::backend::tensor::FloatTensor;
use burn::backend::{Autodiff, AutodiffBackend, Backend, DispatchKindConversion, DispatchTensor};
use burn::tensor::Tensor;

/// A tensor of the backend `B`.
#[derive(Clone)]
pub enum Operand<B: Backend> {
    Constant(FloatTensor<B>),
    Tracked(FloatTensor<Autodiff<B>>),
}

impl<B: Backend> Operand<B>
where
    DispatchTensor: DispatchKindConversion<B> + DispatchKindConversion<Autodiff<B>>,
{
    /// Returns `None` for a tensor of another backend.
    pub fn new<const D: usize>(tensor: &Tensor<D>) -> Option<Self> {
        if tensor.is_tracked() {
            tensor.clone().try_into_primitive::<Autodiff<B>>().ok().map(Self::Tracked)
        } else {
            tensor.clone().inner().try_into_primitive::<B>().ok().map(Self::Constant)
        }
    }

    pub fn value(&self) -> FloatTensor<B> {
        match self {
            Self::Constant(tensor) => tensor.clone(),
            Self::Tracked(tensor) => tensor.primitive().clone(),
        }
    }
}

/// Makes a tensor of `output`, which was computed from the `operands`. `backward` takes the gradient of the output and
/// a flag for each operand that needs a gradient, and returns those gradients.
pub fn record<B: Backend, const N: usize, const D: usize>(
    operands: [Operand<B>; N],
    output: FloatTensor<B>,
    backward: impl FnOnce(FloatTensor<B>, [bool; N]) -> [Option<FloatTensor<B>>; N] + Send + 'static,
) -> Tensor<D>
where
    DispatchTensor: DispatchKindConversion<B> + DispatchKindConversion<Autodiff<B>>,
{
    if operands.iter().all(|operand| matches!(operand, Operand::Constant(_))) {
        return Tensor::from_primitive::<B>(output);
    }
    let nodes = operands.map(|operand| match operand {
        Operand::Constant(tensor) => Autodiff::<B>::from_inner(tensor).node(),
        Operand::Tracked(tensor) => tensor.node(),
    });
    let entry = TapeEntry::<B, N>(Box::new(backward));
    let tracked_output = match entry.prepare::<NoCheckpointing>(nodes).compute_bound().stateful() {
        OpsKind::Tracked(step) => step.finish((), output),
        OpsKind::UnTracked(step) => step.finish(output),
    };
    Tensor::from_primitive::<Autodiff<B>>(tracked_output)
}

type BackwardPass<T, const N: usize> = Box<dyn FnOnce(T, [bool; N]) -> [Option<T>; N] + Send>;

struct TapeEntry<B: Backend, const N: usize>(BackwardPass<FloatTensor<B>, N>);

impl<B: Backend, const N: usize> fmt::Debug for TapeEntry<B, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a fused GPU kernel")
    }
}

impl<B: Backend, const N: usize> Backward<B, N> for TapeEntry<B, N> {
    type State = ();

    fn backward(self, ops: Ops<(), N>, gradients: &mut Gradients, _: &mut Checkpointer) {
        let needs_grad = ops.parents.each_ref().map(Option::is_some);
        let grad_inputs = self.0(gradients.consume::<B>(&ops.node), needs_grad);
        for (parent, grad_input) in ops.parents.into_iter().zip(grad_inputs) {
            if let (Some(parent), Some(grad_input)) = (parent, grad_input) {
                gradients.register::<B>(parent.id, grad_input);
            }
        }
    }
}
