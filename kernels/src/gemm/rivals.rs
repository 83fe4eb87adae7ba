//! Timing a matrix product on one thread, in our kernel and in burn's own, which is the `gemm` crate.

use std::hint::black_box;
use std::time::{Duration, Instant};

use burn::tensor::{Device, Tensor};

use super::{Engine, Gemm, Precision};
use crate::runtime::buffer::Buffer;
use crate::runtime::isa::Isa;
use crate::runtime::matrix::{Matrix, MatrixMut};

/// A product of [rows, depth] and [depth, columns].
#[derive(Debug, Clone, Copy)]
pub struct ProductShape {
    pub rows: usize,
    pub depth: usize,
    pub columns: usize,
    /// Whether the left factor lies column by column, as in a weight's gradient.
    pub is_left_transposed: bool,
    /// Whether the right factor does, as in an input's gradient.
    pub is_right_transposed: bool,
}

impl ProductShape {
    /// The floating-point operations per second of our product, and then of `gemm`'s.
    pub fn flops(self, time: Duration) -> [f64; 2] {
        let Self { rows, depth, columns, is_left_transposed, is_right_transposed } = self;
        let [left, right] = [rows * depth, depth * columns].map(|length| Buffer::copy_of(&vec![0.5; length]));
        let gemm = Gemm::new(
            view(&left, [rows, depth], is_left_transposed),
            view(&right, [depth, columns], is_right_transposed),
        );
        let engine = Engine { isa: Isa::best(), precision: Precision::F32 };
        let mut result = Buffer::new(rows * columns);
        let ours = self.repeat(time, || engine.multiply(gemm, &mut MatrixMut::new(black_box(&mut result), columns)));

        let left = tensor([rows, depth], is_left_transposed);
        let right = tensor([depth, columns], is_right_transposed);
        [ours, self.repeat(time, || drop(black_box(left.clone().matmul(right.clone()))))]
    }

    fn repeat(self, time: Duration, mut multiply: impl FnMut()) -> f64 {
        multiply();
        let started = Instant::now();
        let mut products = 0;
        while started.elapsed() < time {
            multiply();
            products += 1;
        }
        (2 * products * self.rows * self.depth * self.columns) as f64 / started.elapsed().as_secs_f64()
    }
}

/// Views `data` as a matrix of this shape, which is column-major if `is_transposed`.
pub fn view(data: &[f32], [rows, columns]: [usize; 2], is_transposed: bool) -> Matrix<'_> {
    if is_transposed { Matrix::new(data, rows).transposed() } else { Matrix::new(data, columns) }
}

fn tensor([rows, columns]: [usize; 2], is_transposed: bool) -> Tensor<2> {
    let full = |shape| Tensor::full(shape, 0.5, &Device::flex());
    if is_transposed { full([columns, rows]).transpose() } else { full([rows, columns]) }
}
