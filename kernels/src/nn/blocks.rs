//! Cutting each member's batch into blocks, one for each job, and adding up the gradients that the jobs give.

use std::ops::Range;

use crate::runtime::buffer::Buffer;
use crate::runtime::isa::Isa;
use crate::runtime::scalar_math::add_assign;
use crate::runtime::threads::{run_jobs, threads_for};

/// Adding a float that another core has written takes about as long as this many multiply-adds of a matrix product.
const COST_PER_FLOAT: usize = 16;

/// The work of an ensemble with `weights` [M, size] on an `input` [1 or M, B, any].
#[derive(Clone, Copy)]
pub struct Blocks {
    /// The input's first axis: 1 if the members share it, and otherwise `members`.
    pub groups: usize,
    pub members: usize,
    pub batch_size: usize,
    /// The floats in one row of the input.
    pub input_size: usize,
    /// The number of weights in one member.
    pub member_size: usize,
    pub blocks_per_member: usize,
    pub threads: usize,
}

/// What one job works on.
pub struct Block<'a> {
    /// Its rows, counted through all members.
    pub rows: Range<usize>,
    pub input: &'a [f32],
    /// Its member's weights.
    pub weights: &'a [f32],
}

/// Where one job puts its gradients. One that is not needed is `None`.
pub struct BlockGradients<'a> {
    pub input: Option<&'a mut [f32]>,
    pub weights: Option<&'a mut [f32]>,
}

impl Blocks {
    /// Has `run` fill each block's part of an output with `output_size` floats in a row. Returns what each call did.
    pub fn forward<Saved: Send>(
        &self,
        operands: [&[f32]; 2],
        output_size: usize,
        run: impl Fn(Block<'_>, &mut [f32]) -> Saved + Sync + Send,
    ) -> (Buffer, Vec<Saved>) {
        let mut output = Buffer::new(self.members * self.batch_size * output_size);
        let jobs = self.blocks(operands).zip(self.split(&mut output, output_size)).collect();
        let saved = run_jobs(self.threads, jobs, |(block, output)| run(block, output));
        (output, saved)
    }

    /// Has `run` fill each block's gradients, given what [`Self::forward`] saved for it, and adds them up.
    pub fn backward<Saved: Send>(
        &self,
        operands: [&[f32]; 2],
        saved: Vec<Saved>,
        [input_needs_grad, weights_need_grad]: [bool; 2],
        run: impl Fn(Block<'_>, Saved, BlockGradients<'_>) + Sync + Send,
    ) -> [Option<Buffer>; 2] {
        let Self { groups, members, batch_size, input_size, member_size, blocks_per_member, threads } = *self;
        // Each job has a weight gradient of its own, and each member an input gradient.
        // A gradient that is not needed has an empty buffer, which gives no job a part.
        let mut grad_input = Buffer::new(if input_needs_grad { members * batch_size * input_size } else { 0 });
        let mut grad_weights =
            Buffer::new(if weights_need_grad { members * blocks_per_member * member_size } else { 0 });
        {
            let mut input_parts = self.split(&mut grad_input, input_size);
            let mut weight_parts = grad_weights.chunks_mut(member_size);
            let gradients =
                std::iter::repeat_with(|| BlockGradients { input: input_parts.next(), weights: weight_parts.next() });
            let jobs = self.blocks(operands).zip(saved).zip(gradients).collect();
            run_jobs(threads, jobs, |((block, saved), gradients)| run(block, saved, gradients));
        }
        [
            input_needs_grad.then(|| sum_consecutive(grad_input, batch_size * input_size, members / groups)),
            weights_need_grad.then(|| sum_consecutive(grad_weights, member_size, blocks_per_member)),
        ]
    }

    /// The rows of each block. No block spans two members.
    fn rows(&self) -> impl Iterator<Item = Range<usize>> {
        let first_row = |block: usize| block * self.batch_size / self.blocks_per_member;
        (0..self.members * self.blocks_per_member).map(move |block| first_row(block)..first_row(block + 1))
    }

    fn blocks<'a>(&self, [input, weights]: [&'a [f32]; 2]) -> impl Iterator<Item = Block<'a>> {
        let Self { groups, batch_size, input_size, member_size, .. } = *self;
        self.rows().map(move |rows| Block {
            input: &input[rows.start % (groups * batch_size) * input_size..][..rows.len() * input_size],
            weights: &weights[rows.start / batch_size * member_size..][..member_size],
            rows,
        })
    }

    /// Cuts a [M, B, width] array into each block's part.
    fn split<'a>(&self, mut array: &'a mut [f32], width: usize) -> impl Iterator<Item = &'a mut [f32]> {
        self.rows().map_while(move |rows| array.split_off_mut(..rows.len() * width))
    }
}

/// Adds up each run of `count` consecutive arrays of `length` floats.
fn sum_consecutive(arrays: Buffer, length: usize, count: usize) -> Buffer {
    if count == 1 {
        return arrays;
    }
    let mut sums = Buffer::new(arrays.len() / count);
    let threads = threads_for(COST_PER_FLOAT * arrays.len());
    let job_size = length.div_ceil(threads);
    let mut jobs = Vec::new();
    for (sum, run) in sums.chunks_mut(length).zip(arrays.chunks(count * length)) {
        jobs.extend(sum.chunks_mut(job_size).enumerate().map(|(job, part)| (part, &run[job * job_size..])));
    }
    run_jobs(threads, jobs, |(sum, run)| {
        sum.copy_from_slice(&run[..sum.len()]);
        Isa::best().vectorized(
            #[inline(always)]
            || {
                for array in 1..count {
                    add_assign(sum, &run[array * length..]);
                }
            },
        );
    });
    sums
}
