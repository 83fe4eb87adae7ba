//! A whole stack of networks as one operation, with members or blocks of rows on different threads.

use std::ops::Range;
use std::sync::Arc;

use burn::tensor::Tensor;

use super::layer::Layer;
use super::pass::{Pass, SavedLayer};
use crate::gemm::{Engine, Precision};
use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Context, Kernel, Operand, apply};
use crate::runtime::isa::Isa;
use crate::runtime::matrix::{Matrix, MatrixMut};
use crate::runtime::scalar_math::add_assign;
use crate::runtime::threads::{run_jobs, threads_for};

/// A smaller block would spend more time copying weights than using them.
const MIN_BLOCK_ROWS: usize = 32;

/// Runs a stack of M dense networks with `weights` [M, size], from `input` [1 or M, B, inputs] to [M, B, outputs].
pub fn mlp(
    layers: &Arc<[Layer]>,
    precision: Precision,
    weights: &Tensor<2>,
    input: &Tensor<3>,
    dropout_seed: Option<u64>,
) -> Option<Tensor<3>> {
    mlp_with(Isa::best(), layers, precision, weights, input, dropout_seed)
}

/// Runs [`mlp`] on a chosen instruction set, for tests.
pub fn mlp_with(
    isa: Isa,
    layers: &Arc<[Layer]>,
    precision: Precision,
    weights: &Tensor<2>,
    input: &Tensor<3>,
    dropout_seed: Option<u64>,
) -> Option<Tensor<3>> {
    let [groups, batch_size, inputs] = input.dims();
    let [members, member_size] = weights.dims();
    let outputs = layers.last()?.outputs;
    assert!(inputs == layers[0].inputs && (groups == 1 || groups == members), "the input does not fit the network");
    let threads = threads_for(members * batch_size * member_size);
    // The fewest blocks for each member that give every thread as many.
    let balanced_blocks = (1..=threads).find(|blocks| (blocks * members).is_multiple_of(threads))?;
    let blocks_per_member = balanced_blocks.min(batch_size / MIN_BLOCK_ROWS).max(1);
    let kernel = FusedMlp {
        engine: Engine { isa, precision },
        layers: layers.clone(),
        dropout_seed,
        dims: Dims { groups, members, batch_size, inputs, outputs, member_size },
        blocks_per_member,
        threads,
    };
    Some(apply(kernel, [Operand::new(input)?, Operand::new(weights)?], [members, batch_size, outputs]))
}

struct FusedMlp {
    engine: Engine,
    layers: Arc<[Layer]>,
    dropout_seed: Option<u64>,
    dims: Dims,
    /// The number of jobs that each member's batch is cut into.
    blocks_per_member: usize,
    threads: usize,
}

#[derive(Clone, Copy)]
struct Dims {
    /// The input's first axis: 1 if the members share it, and otherwise `members`.
    groups: usize,
    members: usize,
    batch_size: usize,
    inputs: usize,
    outputs: usize,
    /// The number of weights in one member.
    member_size: usize,
}

/// One job's share of the backward pass.
struct BackwardJob<'a> {
    rows: Range<usize>,
    saved: Vec<SavedLayer>,
    grad_input: Option<MatrixMut<'a>>,
    grad_weights: Option<&'a mut [f32]>,
}

impl FusedMlp {
    /// The rows of each job, counted through all members. No job spans two members.
    fn jobs(&self) -> impl Iterator<Item = Range<usize>> {
        let first_row = |job: usize| job * self.dims.batch_size / self.blocks_per_member;
        (0..self.dims.members * self.blocks_per_member).map(move |job| first_row(job)..first_row(job + 1))
    }

    /// Cuts a [M, B, width] array into each job's part.
    fn split_by_job<'a>(&self, mut array: &'a mut [f32], width: usize) -> impl Iterator<Item = MatrixMut<'a>> {
        self.jobs().map_while(move |rows| {
            let part = array.split_off_mut(..rows.len() * width)?;
            Some(MatrixMut::new(part, width))
        })
    }

    /// The pass of the job that has these `rows`.
    fn pass<'a>(&'a self, [input, weights]: [&'a [f32]; 2], rows: &Range<usize>) -> Pass<'a> {
        let Dims { groups, batch_size, inputs, member_size, .. } = self.dims;
        let member = rows.start / batch_size;
        let first_input_row = rows.start % (groups * batch_size);
        Pass {
            engine: self.engine,
            layers: &self.layers,
            weights: &weights[member * member_size..][..member_size],
            input: Matrix::new(&input[first_input_row * inputs..][..rows.len() * inputs], inputs),
            dropout_seed: self.dropout_seed,
            first_row: rows.start,
        }
    }

    /// Adds up each run of `count` consecutive arrays of `length` floats.
    fn sum_consecutive(&self, mut arrays: Buffer, length: usize, count: usize) -> Buffer {
        if count == 1 {
            return arrays;
        }
        let runs = arrays.len() / (length * count);
        for run in 0..runs {
            let (sum, rest) = arrays[run * count * length..][..count * length].split_at_mut(length);
            self.engine.isa.vectorized(
                #[inline(always)]
                || {
                    for other in rest.chunks(length) {
                        add_assign(sum, other);
                    }
                },
            );
            if run > 0 {
                arrays.copy_within(run * count * length..(run * count + 1) * length, run * length);
            }
        }
        arrays.truncate(runs * length);
        arrays
    }
}

impl Kernel<2> for FusedMlp {
    /// What each job saved of each layer.
    type Saved = Vec<Vec<SavedLayer>>;

    fn forward(&self, inputs: [&[f32]; 2], is_tracked: bool) -> (Buffer, Self::Saved) {
        let Dims { members, batch_size, outputs, .. } = self.dims;
        let mut output = Buffer::new(members * batch_size * outputs);
        let jobs = self.jobs().zip(self.split_by_job(&mut output, outputs)).collect();
        let saved = run_jobs(self.threads, jobs, |(rows, mut output)| {
            let saved = self.pass(inputs, &rows).forward(&mut output);
            if is_tracked { saved } else { Vec::new() }
        });
        (output, saved)
    }

    fn backward(
        &self,
        context: Context<'_, Self::Saved, 2>,
        grad_output: &[f32],
        [input_needs_grad, weights_need_grad]: [bool; 2],
    ) -> [Option<Buffer>; 2] {
        let Dims { groups, members, batch_size, inputs, outputs, member_size } = self.dims;
        // Each job has a weight gradient of its own, and each member an input gradient.
        // A gradient that is not needed has an empty buffer, which gives no job a part.
        let mut grad_input = Buffer::new(if input_needs_grad { members * batch_size * inputs } else { 0 });
        let mut grad_weights =
            Buffer::new(if weights_need_grad { members * self.blocks_per_member * member_size } else { 0 });
        {
            let mut input_parts = self.split_by_job(&mut grad_input, inputs);
            let mut weight_parts = grad_weights.chunks_mut(member_size);
            let jobs = self
                .jobs()
                .zip(context.saved)
                .map(|(rows, saved)| BackwardJob {
                    rows,
                    saved,
                    grad_input: input_parts.next(),
                    grad_weights: weight_parts.next(),
                })
                .collect();
            run_jobs(self.threads, jobs, |BackwardJob { rows, saved, grad_input, grad_weights }| {
                let elements = rows.start * outputs..rows.end * outputs;
                let output = Matrix::new(&context.output[elements.clone()], outputs);
                let grad_output = Matrix::new(&grad_output[elements], outputs);
                self.pass(context.inputs, &rows).backward(&saved, output, grad_output, grad_input, grad_weights);
            });
        }
        [
            input_needs_grad.then(|| self.sum_consecutive(grad_input, batch_size * inputs, members / groups)),
            weights_need_grad.then(|| self.sum_consecutive(grad_weights, member_size, self.blocks_per_member)),
        ]
    }
}
