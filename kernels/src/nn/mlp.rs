//! A whole stack of networks as one operation, with members or blocks of rows on different threads.

use std::ops::Range;
use std::sync::Arc;

use burn::tensor::Tensor;

use super::layer::Layer;
use super::pass::{Kept, Pass};
use crate::gemm::{Engine, Precision};
use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Kernel, Operand, Trace, apply};
use crate::runtime::isa::Isa;
use crate::runtime::matrix::{Matrix, MatrixMut};
use crate::runtime::threads::{run_all, threads_for};

/// A smaller block would spend more time copying weights than using them.
const MIN_BLOCK_ROWS: usize = 32;

/// A stack of dense networks with `weights` [M, size], from `input` [1 or M, B, inputs] to [M, B, outputs].
pub fn mlp(
    layers: &Arc<[Layer]>,
    precision: Precision,
    weights: &Tensor<2>,
    input: &Tensor<3>,
    dropout_seed: Option<u64>,
) -> Option<Tensor<3>> {
    mlp_with(Isa::best(), layers, precision, weights, input, dropout_seed)
}

/// [`mlp`] on a chosen instruction set, for tests.
pub fn mlp_with(
    isa: Isa,
    layers: &Arc<[Layer]>,
    precision: Precision,
    weights: &Tensor<2>,
    input: &Tensor<3>,
    dropout_seed: Option<u64>,
) -> Option<Tensor<3>> {
    let [groups, rows, inputs] = input.dims();
    let [members, size] = weights.dims();
    let outputs = layers.last()?.outputs;
    assert!(inputs == layers[0].inputs && (groups == 1 || groups == members), "the input does not fit the network");
    let threads = threads_for(members * rows * size);
    // The fewest blocks for each member that give every thread as many.
    let blocks =
        (1..=threads).find(|blocks| (blocks * members).is_multiple_of(threads))?.min(rows / MIN_BLOCK_ROWS).max(1);
    let kernel = FusedMlp {
        engine: Engine { isa, precision },
        layers: layers.clone(),
        dropout_seed,
        shape: Shape { groups, members, rows, inputs, outputs, size },
        blocks,
        threads,
    };
    Some(apply(kernel, [Operand::of(input)?, Operand::of(weights)?], [members, rows, outputs]))
}

struct FusedMlp {
    engine: Engine,
    layers: Arc<[Layer]>,
    dropout_seed: Option<u64>,
    shape: Shape,
    /// For each member.
    blocks: usize,
    threads: usize,
}

#[derive(Clone, Copy)]
struct Shape {
    /// Of the input: 1 or `members`.
    groups: usize,
    members: usize,
    rows: usize,
    inputs: usize,
    outputs: usize,
    /// One member's weights.
    size: usize,
}

impl FusedMlp {
    /// The rows of each job, counted through all members. No job spans two.
    fn jobs(&self) -> impl Iterator<Item = Range<usize>> {
        let edge = |job: usize| job * self.shape.rows / self.blocks;
        (0..self.shape.members * self.blocks).map(move |job| edge(job)..edge(job + 1))
    }

    /// Cuts a [M, B, width] array into each job's part.
    fn parts<'a>(&self, mut array: &'a mut [f32], width: usize) -> impl Iterator<Item = MatrixMut<'a>> {
        self.jobs().map_while(move |rows| Some(MatrixMut::new(array.split_off_mut(..rows.len() * width)?, width)))
    }

    fn pass<'a>(&'a self, [input, weights]: [&'a [f32]; 2], job: &Range<usize>) -> Pass<'a> {
        let Shape { groups, rows, inputs, size, .. } = self.shape;
        Pass {
            engine: self.engine,
            layers: &self.layers,
            weights: &weights[job.start / rows * size..][..size],
            input: Matrix::new(&input[job.start % (groups * rows) * inputs..][..job.len() * inputs], inputs),
            dropout_seed: self.dropout_seed,
            first_row: job.start,
        }
    }

    /// Adds up each run of `count` consecutive arrays of `length` floats.
    fn sum_runs(&self, mut arrays: Buffer, length: usize, count: usize) -> Buffer {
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
                        sum.iter_mut().zip(other).for_each(|(sum, value)| *sum += value);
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
    /// By job, then layer.
    type Saved = Vec<Vec<Kept>>;

    fn forward(&self, inputs: [&[f32]; 2], is_tracked: bool) -> (Buffer, Self::Saved) {
        let Shape { members, rows, outputs, .. } = self.shape;
        let mut output = Buffer::new(members * rows * outputs);
        let jobs = self.jobs().zip(self.parts(&mut output, outputs)).collect();
        let saved = run_all(self.threads, jobs, |(job, mut output)| {
            let kept = self.pass(inputs, &job).forward(&mut output);
            if is_tracked { kept } else { Vec::new() }
        });
        (output, saved)
    }

    fn backward(
        &self,
        trace: Trace<'_, Self::Saved, 2>,
        gradient: &[f32],
        [input_wanted, weights_wanted]: [bool; 2],
    ) -> [Option<Buffer>; 2] {
        let Shape { groups, members, rows, inputs, outputs, size } = self.shape;
        let room = |wanted: bool, length: usize| Buffer::new(if wanted { length } else { 0 });
        // Each job has a weight gradient of its own, and each member an input gradient.
        let mut of_input = room(input_wanted, members * rows * inputs);
        let mut of_weights = room(weights_wanted, members * self.blocks * size);
        {
            let mut input_parts = self.parts(&mut of_input, inputs);
            let mut weight_parts = of_weights.chunks_mut(size);
            let jobs = self
                .jobs()
                .zip(trace.saved)
                .map(|(job, kept)| (job, kept, input_parts.next(), weight_parts.next()))
                .collect();
            run_all(self.threads, jobs, |(job, kept, of_input, of_weights)| {
                let ends = [trace.output, gradient]
                    .map(|all| Matrix::new(&all[job.start * outputs..job.end * outputs], outputs));
                self.pass(trace.inputs, &job).backward(&kept, ends, of_input, of_weights);
            });
        }
        [
            input_wanted.then(|| self.sum_runs(of_input, rows * inputs, members / groups)),
            weights_wanted.then(|| self.sum_runs(of_weights, size, self.blocks)),
        ]
    }
}
