//! A loss that is worked out row by row, with its gradient in the same pass.

use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Context, Kernel, Operand, apply};
use crate::runtime::isa::Isa;
use crate::runtime::scalar_math::scale;
use crate::runtime::threads::{run_jobs, threads_for};

pub trait RowLoss<const N: usize>: Send + Sync + 'static {
    /// Returns the loss of one row of each input, and fills `gradient` with its gradient in the first of them.
    /// It may use `scratch` as it likes. Mark it `#[inline(always)]`.
    fn loss_and_gradient(&self, inputs: [&[f32]; N], gradient: &mut [f32], scratch: &mut Vec<f32>) -> f32;
}

/// Computes each row's loss, [M, B], from a first input of [M, B, any] and constants that broadcast to its rows.
/// A row takes about as long as `cost_per_row` multiply-adds of a matrix product.
pub fn map_rows<const N: usize>(
    loss: impl RowLoss<N>,
    inputs: [&Tensor<3>; N],
    cost_per_row: usize,
) -> Option<Tensor<2>> {
    let operands: Vec<Operand> = inputs.into_iter().map(Operand::new).collect::<Option<_>>()?;
    let operands: [Operand; N] = operands.try_into().ok()?;
    let shapes = inputs.map(Tensor::dims);
    let [members, batch_size, _] = shapes[0];
    Some(apply(RowLossKernel { loss, shapes, cost_per_row }, operands, [members, batch_size]))
}

struct RowLossKernel<Loss, const N: usize> {
    loss: Loss,
    shapes: [[usize; 3]; N],
    cost_per_row: usize,
}

impl<Loss: RowLoss<N>, const N: usize> Kernel<N> for RowLossKernel<Loss, N> {
    /// The gradient of each row's own loss.
    type Saved = Buffer;

    fn forward(&self, inputs: [&[f32]; N], _: bool) -> (Buffer, Buffer) {
        let [members, batch_size, width] = self.shapes[0];
        let mut losses = Buffer::new(members * batch_size);
        let mut gradients = Buffer::new(members * batch_size * width);
        let threads = threads_for(members * batch_size * self.cost_per_row);
        let rows_per_job = losses.len().div_ceil(threads);
        let parts = losses.chunks_mut(rows_per_job).zip(gradients.chunks_mut(rows_per_job * width));
        let jobs: Vec<_> = parts.enumerate().collect();
        run_jobs(threads, jobs, |(job, (losses, gradients))| {
            let mut scratch = Vec::new();
            Isa::best().vectorized(
                #[inline(always)]
                || {
                    let outputs = losses.iter_mut().zip(gradients.chunks_mut(width));
                    for (index, (loss, gradient)) in (job * rows_per_job..).zip(outputs) {
                        let broadcast_row = |input: usize| {
                            let [input_members, input_rows, input_width] = self.shapes[input];
                            let member = index / batch_size % input_members;
                            let row = member * input_rows + index % input_rows;
                            &inputs[input][row * input_width..][..input_width]
                        };
                        *loss = self.loss.loss_and_gradient(std::array::from_fn(broadcast_row), gradient, &mut scratch);
                    }
                },
            );
        });
        (losses, gradients)
    }

    fn backward(&self, context: Context<'_, Buffer, N>, grad_output: &[f32], _: [bool; N]) -> [Option<Buffer>; N] {
        let [_, _, width] = self.shapes[0];
        let mut gradients = context.saved;
        for (gradient, &grad_loss) in gradients.chunks_mut(width).zip(grad_output) {
            scale(gradient, grad_loss);
        }
        let mut grad_inputs = [const { None }; N];
        grad_inputs[0] = Some(gradients);
        grad_inputs
    }
}
