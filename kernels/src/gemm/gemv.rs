//! A matrix-vector product (GEMV), as in a layer with one output. The microkernel would waste all but one lane on it.

use super::{Engine, Gemm, Precision, bf16};
use crate::runtime::buffer::Buffer;
use crate::runtime::matrix::MatrixMut;
use crate::runtime::scalar_math::sum_pairs;

/// Computes a `gemm` that has one column and no epilogue.
pub fn multiply(engine: Engine, gemm: Gemm<'_>, result: &mut MatrixMut<'_>) {
    match engine.precision {
        Precision::F32 => engine.isa.vectorized(
            #[inline(always)]
            || multiply_rounded(gemm, result, |x| x),
        ),
        Precision::Bf16 => engine.isa.vectorized(
            #[inline(always)]
            || multiply_rounded(gemm, result, bf16::round),
        ),
    }
}

/// Computes the product with `round` applied to both factors.
#[inline(always)]
fn multiply_rounded(gemm: Gemm<'_>, result: &mut MatrixMut<'_>, round: impl Fn(f32) -> f32) {
    let Gemm { left, right, bias, .. } = gemm;
    let [rows, depth] = left.shape();
    let mut column = Buffer::new(depth);
    let mut sums = Buffer::new(rows);
    for (k, value) in column.iter_mut().enumerate() {
        *value = round(right.get(k, 0));
    }
    if left.is_row_major() {
        for (row, sum) in sums.iter_mut().enumerate() {
            *sum = sum_pairs(left.row(row), &column, |a, b| round(a) * b);
        }
    } else {
        sums.fill(0.0);
        for (k, factor) in column.iter().enumerate() {
            for (sum, &a) in sums.iter_mut().zip(left.transposed().row(k)) {
                *sum += round(a) * factor;
            }
        }
    }
    let bias = bias.map_or(0.0, |bias| bias[0]);
    for (row, sum) in sums.iter().enumerate() {
        result.row(row)[0] = sum + bias;
    }
}
