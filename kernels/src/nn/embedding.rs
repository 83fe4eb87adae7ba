//! A cosine embedding of scalars, and its product with features, as in an implicit quantile network.

use std::f32::consts::PI;

use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Context, Kernel, Operand, apply};
use crate::runtime::isa::Isa;
use crate::runtime::scalar_math::{ROUNDING_BIAS, polynomial};
use crate::runtime::threads::{run_jobs, threads_for};

/// An element takes about as long as this many multiply-adds of a matrix product.
const COST_PER_ELEMENT: usize = 16;

/// Computes cos(pi k x) for k from 1 to `count`, [G, R, count], from `x` [G, R, 1]. No gradient reaches `x`.
pub fn cosines(x: &Tensor<3>, count: usize) -> Option<Tensor<3>> {
    let [groups, rows, _] = x.dims();
    Some(apply(Cosines { count }, [Operand::new(x)?], [groups, rows, count]))
}

struct Cosines {
    count: usize,
}

impl Kernel<1> for Cosines {
    type Saved = ();

    fn forward(&self, [x]: [&[f32]; 1], _: bool) -> (Buffer, ()) {
        const SINE_SERIES: [f32; 6] =
            [1.0, -1.0 / 6.0, 1.0 / 120.0, -1.0 / 5040.0, 1.0 / 362_880.0, -1.0 / 39_916_800.0];
        let mut output = Buffer::new(x.len() * self.count);
        // The frequencies are in turns, that is whole periods, for each unit of x.
        let frequencies: Vec<f32> = (1..=self.count).map(|k| 0.5 * k as f32).collect();
        Isa::best().vectorized(
            #[inline(always)]
            || {
                for (row, x) in output.chunks_exact_mut(self.count).zip(x) {
                    for (turns, frequency) in row.iter_mut().zip(&frequencies) {
                        *turns = x * frequency;
                    }
                }
                // This is one long loop, since rows may be too short to fill the vectors.
                for turns in output.iter_mut() {
                    let whole_turns = *turns + ROUNDING_BIAS - ROUNDING_BIAS;
                    // The cosine is the sine of this angle, which is within pi / 2 of 0.
                    let angle = PI * (0.5 - 2.0 * (*turns - whole_turns).abs());
                    *turns = angle * polynomial(angle * angle, SINE_SERIES);
                }
            },
        );
        (output, ())
    }

    fn backward(&self, _: Context<'_, (), 1>, _: &[f32], _: [bool; 1]) -> [Option<Buffer>; 1] {
        [None]
    }
}

/// Multiplies each row of `features` [M, B, H] by each of its N = `count` rows of `embedded` [M, N or B * N, H],
/// element by element, to give [M, B * N, H].
pub fn modulate(features: &Tensor<3>, embedded: &Tensor<3>, count: usize) -> Option<Tensor<3>> {
    let [members, rows, width] = features.dims();
    let operands = [Operand::new(features)?, Operand::new(embedded)?];
    Some(apply(Modulate { members, width, count }, operands, [members, rows * count, width]))
}

struct Modulate {
    members: usize,
    width: usize,
    count: usize,
}

impl Modulate {
    /// For each row of a member's output, where its features and its embedding begin.
    fn row_starts(&self, [features, embedded]: [&[f32]; 2]) -> impl Iterator<Item = [usize; 2]> + use<> {
        let count = self.count;
        let feature_starts =
            (0..features.len()).step_by(self.width).flat_map(move |start| std::iter::repeat_n(start, count));
        let embedding_starts = (0..embedded.len()).step_by(self.width).cycle();
        feature_starts.zip(embedding_starts).map(<[_; 2]>::from)
    }

    /// Cuts both inputs into each member's part.
    fn by_member<'a>(&self, [features, embedded]: [&'a [f32]; 2]) -> impl Iterator<Item = [&'a [f32]; 2]> {
        let features = features.chunks(features.len() / self.members);
        let embedded = embedded.chunks(embedded.len() / self.members);
        features.zip(embedded).map(<[_; 2]>::from)
    }

    /// The gradient of `inputs[factor]`: that of the output times the other factor, summed over each row's uses.
    fn grad_input(&self, factor: usize, inputs: [&[f32]; 2], grad_output: &[f32]) -> Buffer {
        let other = 1 - factor;
        let length = inputs[factor].len();
        let mut grad_input = Buffer::new(length);
        let sources = grad_output.chunks(grad_output.len() / self.members).zip(self.by_member(inputs));
        let jobs: Vec<_> = grad_input.chunks_mut(length / self.members).zip(sources).collect();
        let threads = threads_for(COST_PER_ELEMENT * grad_output.len());
        run_jobs(threads, jobs, |(grad_input, (grad_output, inputs))| {
            grad_input.fill(0.0);
            Isa::best().vectorized(
                #[inline(always)]
                || {
                    for (row, starts) in grad_output.chunks_exact(self.width).zip(self.row_starts(inputs)) {
                        let terms = row.iter().zip(&inputs[other][starts[other]..]);
                        for (sum, (grad, value)) in grad_input[starts[factor]..].iter_mut().zip(terms) {
                            *sum += grad * value;
                        }
                    }
                },
            );
        });
        grad_input
    }
}

impl Kernel<2> for Modulate {
    type Saved = ();

    fn forward(&self, inputs: [&[f32]; 2], _: bool) -> (Buffer, ()) {
        let length = inputs[0].len() * self.count;
        let mut output = Buffer::new(length);
        let jobs: Vec<_> = output.chunks_mut(length / self.members).zip(self.by_member(inputs)).collect();
        run_jobs(threads_for(COST_PER_ELEMENT * length), jobs, |(output, inputs)| {
            let [features, embedded] = inputs;
            Isa::best().vectorized(
                #[inline(always)]
                || {
                    let rows = output.chunks_exact_mut(self.width);
                    for (row, [feature_start, embedding_start]) in rows.zip(self.row_starts(inputs)) {
                        let factors = features[feature_start..].iter().zip(&embedded[embedding_start..]);
                        for (product, (feature, embedding)) in row.iter_mut().zip(factors) {
                            *product = feature * embedding;
                        }
                    }
                },
            );
        });
        (output, ())
    }

    fn backward(&self, context: Context<'_, (), 2>, grad_output: &[f32], needs_grad: [bool; 2]) -> [Option<Buffer>; 2] {
        [0, 1].map(|factor| needs_grad[factor].then(|| self.grad_input(factor, context.inputs, grad_output)))
    }
}
