//! The two steps of an implicit quantile network that are not layers.

use std::f32::consts::PI;

use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Kernel, Operand, Trace, apply};
use crate::runtime::isa::Isa;
use crate::runtime::scalar_math::{ROUNDER, polynomial};
use crate::runtime::threads::{run_all, threads_for};

/// An element takes about as long as this many multiply-adds of a matrix product.
const COST: usize = 16;

/// cos(pi k x) for k from 1 to `count`, [G, R, count], of the constants `x` [G, R, 1].
pub fn cosines(x: &Tensor<3>, count: usize) -> Option<Tensor<3>> {
    let [groups, rows, _] = x.dims();
    Some(apply(Cosines { count }, [Operand::of(x)?], [groups, rows, count]))
}

struct Cosines {
    count: usize,
}

impl Kernel<1> for Cosines {
    type Saved = ();

    fn forward(&self, [x]: [&[f32]; 1], _: bool) -> (Buffer, ()) {
        const SINE: [f32; 6] = [1.0, -1.0 / 6.0, 1.0 / 120.0, -1.0 / 5040.0, 1.0 / 362_880.0, -1.0 / 39_916_800.0];
        let mut output = Buffer::new(x.len() * self.count);
        let multiples: Vec<f32> = (1..=self.count).map(|multiple| 0.5 * multiple as f32).collect();
        Isa::best().vectorized(
            #[inline(always)]
            || {
                for (row, x) in output.chunks_exact_mut(self.count).zip(x) {
                    row.iter_mut().zip(&multiples).for_each(|(turns, multiple)| *turns = x * multiple);
                }
                // One long loop, since rows may be too short to fill the vectors.
                for turns in output.iter_mut() {
                    let angle = PI * (0.5 - 2.0 * (*turns - (*turns + ROUNDER - ROUNDER)).abs());
                    *turns = angle * polynomial(angle * angle, SINE);
                }
            },
        );
        (output, ())
    }

    fn backward(&self, _: Trace<'_, (), 1>, _: &[f32], _: [bool; 1]) -> [Option<Buffer>; 1] {
        [None]
    }
}

/// Each row of `features` [M, B, H] times each of its `count` rows of `embedded` [M, N or B * N, H].
pub fn modulate(features: &Tensor<3>, embedded: &Tensor<3>, count: usize) -> Option<Tensor<3>> {
    let [members, rows, width] = features.dims();
    let operands = [Operand::of(features)?, Operand::of(embedded)?];
    Some(apply(Modulate { members, width, count }, operands, [members, rows * count, width]))
}

struct Modulate {
    members: usize,
    width: usize,
    count: usize,
}

impl Modulate {
    /// For each row of a member's output, where its features and its embedding begin.
    fn starts(&self, [features, embedded]: [&[f32]; 2]) -> impl Iterator<Item = (usize, usize)> + use<> {
        let count = self.count;
        let own = (0..features.len()).step_by(self.width).flat_map(move |start| std::iter::repeat_n(start, count));
        own.zip((0..embedded.len()).step_by(self.width).cycle())
    }

    fn by_member<'a>(&self, [a, b]: [&'a [f32]; 2]) -> impl Iterator<Item = [&'a [f32]; 2]> {
        a.chunks(a.len() / self.members).zip(b.chunks(b.len() / self.members)).map(<[_; 2]>::from)
    }
}

impl Kernel<2> for Modulate {
    type Saved = ();

    fn forward(&self, inputs: [&[f32]; 2], _: bool) -> (Buffer, ()) {
        let length = inputs[0].len() * self.count;
        let mut output = Buffer::new(length);
        let jobs = output.chunks_mut(length / self.members).zip(self.by_member(inputs)).collect();
        run_all(threads_for(COST * length), jobs, |(output, inputs @ [features, embedded]): (&mut [f32], _)| {
            Isa::best().vectorized(
                #[inline(always)]
                || {
                    for (row, (feature, embedding)) in output.chunks_exact_mut(self.width).zip(self.starts(inputs)) {
                        let factors = features[feature..].iter().zip(&embedded[embedding..]);
                        row.iter_mut().zip(factors).for_each(|(product, (a, b))| *product = a * b);
                    }
                },
            );
        });
        (output, ())
    }

    fn backward(&self, trace: Trace<'_, (), 2>, gradient: &[f32], wanted: [bool; 2]) -> [Option<Buffer>; 2] {
        let of_input = |side: usize| {
            let length = trace.inputs[side].len();
            let mut found = Buffer::new(length);
            let given = gradient.chunks(gradient.len() / self.members).zip(self.by_member(trace.inputs));
            let jobs = found.chunks_mut(length / self.members).zip(given).collect();
            run_all(
                threads_for(COST * gradient.len()),
                jobs,
                |(found, (gradient, inputs)): (&mut [f32], (&[f32], _))| {
                    found.fill(0.0);
                    Isa::best().vectorized(
                        #[inline(always)]
                        || {
                            for (row, starts) in
                                gradient.chunks_exact(self.width).zip(self.starts(inputs).map(<[_; 2]>::from))
                            {
                                let factors = row.iter().zip(&inputs[1 - side][starts[1 - side]..]);
                                found[starts[side]..].iter_mut().zip(factors).for_each(|(sum, (a, b))| *sum += a * b);
                            }
                        },
                    );
                },
            );
            found
        };
        [0, 1].map(|side| wanted[side].then(|| of_input(side)))
    }
}
