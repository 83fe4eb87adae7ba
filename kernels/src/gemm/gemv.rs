//! A product whose result is one column, as a critic's last layer gives. Tiles would waste all
//! but one lane on it.

use super::{Engine, Precision, Product, bf16};
use crate::runtime::buffer::Buffer;
use crate::runtime::matrix::MatrixMut;
use crate::runtime::scalar_math::sum_of;

/// `product` has one column and nothing to finish.
pub fn multiply(engine: Engine, product: Product<'_>, result: &mut MatrixMut<'_>) {
    match engine.precision {
        Precision::F32 => engine.isa.vectorized(
            #[inline(always)]
            || rounded(product, result, |x| x),
        ),
        Precision::Bf16 => engine.isa.vectorized(
            #[inline(always)]
            || rounded(product, result, bf16::round),
        ),
    }
}

#[inline(always)]
fn rounded(Product { left, right, bias, .. }: Product<'_>, result: &mut MatrixMut<'_>, round: impl Fn(f32) -> f32) {
    let [rows, depth] = left.shape();
    let mut column = Buffer::new(depth);
    let mut sums = Buffer::new(rows);
    column.iter_mut().enumerate().for_each(|(k, value)| *value = round(right.get(k, 0)));
    if left.is_row_major() {
        for (row, sum) in sums.iter_mut().enumerate() {
            *sum = sum_of(left.row(row), &column, |a, b| round(a) * b);
        }
    } else {
        sums.fill(0.0);
        for (k, factor) in column.iter().enumerate() {
            sums.iter_mut().zip(left.transposed().row(k)).for_each(|(sum, &a)| *sum += round(a) * factor);
        }
    }
    let bias = bias.map_or(0.0, |bias| bias[0]);
    sums.iter().enumerate().for_each(|(row, sum)| result.row(row)[0] = sum + bias);
}
