//! An LSTM over sequences of any lengths, as one operation with its own backpropagation through time.
//!
//! ```text
//! i, f, g, o = x + h W                    x is the input's share of the gates, bias included
//! c'         = σ(f) c + σ(i) tanh(g)
//! h'         = σ(o) tanh(c')
//! ```
//!
//! Outside, rows are sequences end to end. Inside they are ordered by time, the longest sequences first, so that each
//! time step is one matrix product and nothing is padded.

use std::ops::Range;

use burn::tensor::Tensor;

use super::activation::{sigmoid, tanh};
use crate::gemm::{Engine, Gemm, Precision};
use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Context, Kernel, Operand, apply};
use crate::runtime::isa::Isa;
use crate::runtime::matrix::{Matrix, MatrixMut, ScratchMatrix};
use crate::runtime::scalar_math::add_assign;
use crate::runtime::threads::{run_jobs, threads_for};

/// Consecutive rows that follow each other in time.
#[derive(Debug, Clone)]
pub struct Sequence {
    pub rows: Range<usize>,
    /// No gradient reaches this many first steps.
    pub burn_in: usize,
}

/// Each row's state after its step, h and then c, [M, B, 2H].
///
/// It takes x [M, B, 4H], W [M, H * 4H] and each sequence's first state [M, S, 2H], which gets no gradient. The
/// `sequences` cover the rows in order, and none is empty.
pub fn lstm(x: &Tensor<3>, weights: &Tensor<2>, initial: &Tensor<3>, sequences: &[Sequence]) -> Option<Tensor<3>> {
    let [members, rows, gates] = x.dims();
    let size = gates / 4;
    assert!(weights.dims() == [members, size * gates] && initial.dims() == [members, sequences.len(), 2 * size]);
    let operands = [Operand::new(x)?, Operand::new(weights)?, Operand::new(initial)?];
    let engine = Engine { isa: Isa::best(), precision: Precision::F32 };
    let threads = threads_for(members * rows * size * gates);
    let kernel = Lstm { engine, size, members, threads, timeline: Timeline::new(sequences) };
    Some(apply(kernel, operands, [members, rows, 2 * size]))
}

/// All rows in the order of time.
struct Timeline {
    steps: Vec<Step>,
    /// The steps of each moment. A sequence has the same place at every moment until it ends.
    moments: Vec<Range<usize>>,
}

struct Step {
    row: usize,
    sequence: usize,
    is_first: bool,
    is_burn_in: bool,
}

impl Timeline {
    fn new(sequences: &[Sequence]) -> Self {
        let mut longest_first: Vec<_> = sequences.iter().enumerate().collect();
        longest_first.sort_by_key(|(_, sequence)| std::cmp::Reverse(sequence.rows.len()));
        let mut steps = Vec::new();
        let mut moments = Vec::new();
        for time in 0..longest_first[0].1.rows.len() {
            let start = steps.len();
            for &(sequence, Sequence { rows, burn_in }) in &longest_first {
                if time >= rows.len() {
                    break;
                }
                steps.push(Step { row: rows.start + time, sequence, is_first: time == 0, is_burn_in: time < *burn_in });
            }
            moments.push(start..steps.len());
        }
        Self { steps, moments }
    }
}

struct Lstm {
    engine: Engine,
    /// H, the number of units.
    size: usize,
    members: usize,
    threads: usize,
    timeline: Timeline,
}

/// What one member's forward pass leaves for the backward one, in the order of time.
struct Saved {
    /// The gates after their activations, [B, 4H].
    gates: Buffer,
    /// The h that each step started from, [B, H].
    previous_h: Buffer,
}

impl Lstm {
    /// Cuts each input into the members' parts.
    fn by_member<'a, const N: usize>(&self, arrays: [&'a [f32]; N]) -> impl Iterator<Item = [&'a [f32]; N]> {
        let members = self.members;
        (0..members)
            .map(move |member| arrays.map(|array| &array[member * array.len() / members..][..array.len() / members]))
    }

    /// The state that a step starts from: h and then c.
    #[inline(always)]
    fn state_before<'a>(&self, step: &Step, initial: &'a [f32], states: &'a [f32]) -> &'a [f32] {
        let width = 2 * self.size;
        let rest = if step.is_first { &initial[step.sequence * width..] } else { &states[(step.row - 1) * width..] };
        &rest[..width]
    }

    fn forward_member(&self, [x, weights, initial]: [&[f32]; 3], states: &mut [f32]) -> Saved {
        let size = self.size;
        let Timeline { steps, moments } = &self.timeline;
        let weights = Matrix::new(weights, 4 * size);
        let aligned_weights = (moments.len() > 1).then(|| aligned_copy(weights));
        let weights = aligned_weights.as_ref().map_or(weights, ScratchMatrix::view);
        let mut saved =
            Saved { gates: Buffer::new(steps.len() * 4 * size), previous_h: Buffer::new(steps.len() * size) };
        let mut previous_c = Buffer::new(size);

        for moment in moments {
            let steps = &steps[moment.clone()];
            let previous_h = &mut saved.previous_h[moment.start * size..moment.end * size];
            let gates = &mut saved.gates[moment.start * 4 * size..moment.end * 4 * size];
            for (step, h) in steps.iter().zip(previous_h.chunks_mut(size)) {
                h.copy_from_slice(&self.state_before(step, initial, states)[..size]);
            }
            self.engine
                .multiply(Gemm::new(Matrix::new(previous_h, size), weights), &mut MatrixMut::new(gates, 4 * size));
            self.engine.isa.vectorized(
                #[inline(always)]
                || {
                    for (step, gates) in steps.iter().zip(gates.chunks_mut(4 * size)) {
                        add_assign(gates, &x[step.row * 4 * size..]);
                        previous_c.copy_from_slice(&self.state_before(step, initial, states)[size..]);
                        cell(gates, &previous_c, &mut states[step.row * 2 * size..][..2 * size]);
                    }
                },
            );
        }
        saved
    }

    fn backward_member(
        &self,
        [weights, initial, states, grad_states]: [&[f32]; 4],
        saved: Saved,
        grad_x: &mut [f32],
        grad_weights: &mut [f32],
    ) {
        let size = self.size;
        let Timeline { steps, moments } = &self.timeline;
        let transposed_weights = aligned_copy(Matrix::new(weights, 4 * size).transposed());
        // Each gate's value gives way to its gradient.
        let Saved { mut gates, previous_h } = saved;
        // These come back from the next moment, and are zero for a sequence that has ended by then.
        let mut grad_h = vec![0.0; moments[0].len() * size];
        let mut grad_c = vec![0.0; moments[0].len() * size];

        for moment in moments.iter().rev() {
            let gates = &mut gates[moment.start * 4 * size..moment.end * 4 * size];
            let carried = grad_h.chunks_mut(size).zip(grad_c.chunks_mut(size));
            let rows = steps[moment.clone()].iter().zip(gates.chunks_mut(4 * size)).zip(carried);
            self.engine.isa.vectorized(
                #[inline(always)]
                || {
                    for ((step, gates), (grad_h, grad_c)) in rows {
                        if step.is_burn_in {
                            gates.fill(0.0);
                        } else {
                            let (from_h, from_c) = grad_states[step.row * 2 * size..].split_at(size);
                            add_assign(grad_h, from_h);
                            add_assign(grad_c, from_c);
                            let previous_c = &self.state_before(step, initial, states)[size..];
                            cell_backward(gates, previous_c, &states[(step.row * 2 + 1) * size..], grad_h, grad_c);
                        }
                        grad_x[step.row * 4 * size..][..4 * size].copy_from_slice(gates);
                    }
                },
            );
            let gemm = Gemm::new(Matrix::new(gates, 4 * size), transposed_weights.view());
            self.engine.multiply(gemm, &mut MatrixMut::new(&mut grad_h[..moment.len() * size], size));
        }
        let gemm = Gemm::new(Matrix::new(&previous_h, size).transposed(), Matrix::new(&gates, 4 * size));
        self.engine.multiply(gemm, &mut MatrixMut::new(grad_weights, 4 * size));
    }
}

impl Kernel<3> for Lstm {
    type Saved = Vec<Saved>;

    fn forward(&self, inputs: [&[f32]; 3], _: bool) -> (Buffer, Vec<Saved>) {
        let member_length = self.timeline.steps.len() * 2 * self.size;
        let mut states = Buffer::new(self.members * member_length);
        let jobs = self.by_member(inputs).zip(states.chunks_mut(member_length)).collect();
        let saved = run_jobs(self.threads, jobs, |(inputs, states)| self.forward_member(inputs, states));
        (states, saved)
    }

    fn backward(&self, context: Context<'_, Vec<Saved>, 3>, grad_output: &[f32], _: [bool; 3]) -> [Option<Buffer>; 3] {
        let [x, weights, initial] = context.inputs;
        let mut grad_x = Buffer::new(x.len());
        let mut grad_weights = Buffer::new(weights.len());
        let gradients =
            grad_x.chunks_mut(x.len() / self.members).zip(grad_weights.chunks_mut(weights.len() / self.members));
        let jobs = self.by_member([weights, initial, context.output, grad_output]).zip(context.saved).zip(gradients);
        run_jobs(self.threads, jobs.collect(), |((arrays, saved), (grad_x, grad_weights))| {
            self.backward_member(arrays, saved, grad_x, grad_weights);
        });
        [Some(grad_x), Some(grad_weights), None]
    }
}

/// A copy that every moment's product can read in place, without packing it again.
fn aligned_copy(matrix: Matrix<'_>) -> ScratchMatrix {
    let mut copy = ScratchMatrix::new(matrix.shape());
    let mut view = copy.view_mut();
    for row in 0..matrix.shape()[0] {
        if matrix.is_row_major() {
            view.row(row).copy_from_slice(matrix.row(row));
        } else {
            view.row(row).iter_mut().enumerate().for_each(|(column, value)| *value = matrix.get(row, column));
        }
    }
    copy
}

#[inline(always)]
fn quarters(gates: &mut [f32]) -> [&mut [f32]; 4] {
    let size = gates.len() / 4;
    let (i, rest) = gates.split_at_mut(size);
    let (f, rest) = rest.split_at_mut(size);
    let (g, o) = rest.split_at_mut(size);
    [i, f, g, &mut o[..size]]
}

/// Applies the gates' activations in place, and writes the new state.
#[inline(always)]
fn cell(gates: &mut [f32], previous_c: &[f32], state: &mut [f32]) {
    let [i, f, g, o] = quarters(gates);
    let size = i.len();
    let (h, c) = state.split_at_mut(size);
    let c = &mut c[..size];
    let previous_c = &previous_c[..size];
    for gate in [&mut *i, &mut *f, &mut *o] {
        for value in gate {
            *value = sigmoid(*value).0;
        }
    }
    for value in &mut *g {
        *value = tanh(*value).0;
    }
    for unit in 0..size {
        c[unit] = f[unit] * previous_c[unit] + i[unit] * g[unit];
    }
    for unit in 0..size {
        h[unit] = o[unit] * tanh(c[unit]).0;
    }
}

/// Replaces the gates with the gradients of their inputs, and the gradient of c with that of the previous c.
#[inline(always)]
fn cell_backward(gates: &mut [f32], previous_c: &[f32], c: &[f32], grad_h: &[f32], grad_c: &mut [f32]) {
    let [i, f, g, o] = quarters(gates);
    let size = i.len();
    let [previous_c, c, grad_h] = [&previous_c[..size], &c[..size], &grad_h[..size]];
    let grad_c = &mut grad_c[..size];
    for unit in 0..size {
        let (tanh_c, slope) = tanh(c[unit]);
        grad_c[unit] += grad_h[unit] * o[unit] * slope;
        o[unit] *= grad_h[unit] * tanh_c * (1.0 - o[unit]);
    }
    for unit in 0..size {
        let through_i = grad_c[unit] * i[unit];
        i[unit] = through_i * g[unit] * (1.0 - i[unit]);
        g[unit] = through_i * (1.0 - g[unit] * g[unit]);
    }
    for unit in 0..size {
        grad_c[unit] *= f[unit];
        f[unit] = grad_c[unit] * previous_c[unit] * (1.0 - f[unit]);
    }
}
