//! A loss that is worked out row by row, with its gradient in the same pass.

use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Kernel, Operand, Trace, apply};
use crate::runtime::isa::Isa;
use crate::runtime::threads::{run_all, threads_for};

pub trait RowLoss<const N: usize>: Send + Sync + 'static {
    /// The loss of one row of each input. It fills `slopes` with the gradient of the first, and may use
    /// `scratch` as it likes. Mark it `#[inline(always)]`.
    fn of_row(&self, inputs: [&[f32]; N], slopes: &mut [f32], scratch: &mut Vec<f32>) -> f32;
}

/// [M, B], from a first input of [M, B, any] and constants that broadcast to its rows.
/// A row takes about as long as `cost` multiply-adds of a matrix product.
pub fn over_rows<const N: usize>(loss: impl RowLoss<N>, inputs: [&Tensor<3>; N], cost: usize) -> Option<Tensor<2>> {
    let operands: [Operand; N] = inputs.into_iter().map(Operand::of).collect::<Option<Vec<_>>>()?.try_into().ok()?;
    let shapes = inputs.map(Tensor::dims);
    Some(apply(Rows { loss, shapes, cost }, operands, [shapes[0][0], shapes[0][1]]))
}

struct Rows<Loss, const N: usize> {
    loss: Loss,
    shapes: [[usize; 3]; N],
    cost: usize,
}

impl<Loss: RowLoss<N>, const N: usize> Kernel<N> for Rows<Loss, N> {
    /// The gradient of each row's own loss.
    type Saved = Buffer;

    fn forward(&self, inputs: [&[f32]; N], _: bool) -> (Buffer, Buffer) {
        let [members, rows, width] = self.shapes[0];
        let mut losses = Buffer::new(members * rows);
        let mut slopes = Buffer::new(members * rows * width);
        let threads = threads_for(members * rows * self.cost);
        let share = losses.len().div_ceil(threads);
        let jobs = losses.chunks_mut(share).zip(slopes.chunks_mut(share * width)).enumerate().collect();
        run_all(threads, jobs, |(job, (losses, slopes)): (usize, (&mut [f32], &mut [f32]))| {
            let mut scratch = Vec::new();
            Isa::best().vectorized(
                #[inline(always)]
                || {
                    for (index, (loss, slopes)) in (job * share..).zip(losses.iter_mut().zip(slopes.chunks_mut(width)))
                    {
                        let row_of = |input: usize| {
                            let [own_members, own_rows, width] = self.shapes[input];
                            &inputs[input][(index / rows % own_members * own_rows + index % own_rows) * width..]
                                [..width]
                        };
                        *loss = self.loss.of_row(std::array::from_fn(row_of), slopes, &mut scratch);
                    }
                },
            );
        });
        (losses, slopes)
    }

    fn backward(&self, trace: Trace<'_, Buffer, N>, gradient: &[f32], _: [bool; N]) -> [Option<Buffer>; N] {
        let mut slopes = trace.saved;
        for (row, factor) in slopes.chunks_mut(self.shapes[0][2]).zip(gradient) {
            row.iter_mut().for_each(|slope| *slope *= factor);
        }
        let mut first = Some(slopes);
        std::array::from_fn(|_| first.take())
    }
}
