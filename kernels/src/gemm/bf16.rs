//! Rounding a product's factors to bf16, two to a 32-bit lane.

use crate::runtime::isa::Isa;
use crate::runtime::matrix::{Matrix, MatrixMut, ScratchMatrix};

/// A matrix with half the columns of its source, each of which holds two neighbors. An odd last one is paired with 0.
pub struct PackedBf16 {
    words: ScratchMatrix,
    /// Whether the source was column-major, in which case `words` holds the transpose.
    is_transposed: bool,
}

impl PackedBf16 {
    /// Packs the neighbors in each row of `source`.
    pub fn along_rows(isa: Isa, source: Matrix<'_>) -> Self {
        let [rows, columns] = source.shape();
        let is_transposed = !source.is_row_major();
        let pairs = columns.div_ceil(2);
        let mut words = ScratchMatrix::new(if is_transposed { [pairs, rows] } else { [rows, pairs] });
        let mut packed = words.view_mut();
        isa.vectorized(
            #[inline(always)]
            || {
                if is_transposed {
                    pair_rows(source.transposed(), &mut packed);
                } else {
                    pair_columns(source, &mut packed);
                }
            },
        );
        Self { words, is_transposed }
    }

    pub fn view(&self) -> Matrix<'_> {
        if self.is_transposed { self.words.view().transposed() } else { self.words.view() }
    }
}

/// Packs each two rows of the row-major `source` into one row.
#[inline(always)]
fn pair_rows(source: Matrix<'_>, packed: &mut MatrixMut<'_>) {
    let [rows, _] = source.shape();
    for index in 0..rows / 2 {
        let neighbors = source.row(2 * index).iter().zip(source.row(2 * index + 1));
        for (word, (&low, &high)) in packed.row(index).iter_mut().zip(neighbors) {
            *word = pair(low, high);
        }
    }
    if rows % 2 == 1 {
        for (word, &low) in packed.row(rows / 2).iter_mut().zip(source.row(rows - 1)) {
            *word = pair(low, 0.0);
        }
    }
}

/// Packs each two columns of the row-major `source` into one column.
#[inline(always)]
fn pair_columns(source: Matrix<'_>, packed: &mut MatrixMut<'_>) {
    let [rows, columns] = source.shape();
    for row in 0..rows {
        let (neighbors, odd_one) = source.row(row).as_chunks();
        for (word, &[low, high]) in packed.row(row).iter_mut().zip(neighbors) {
            *word = pair(low, high);
        }
        if let [low] = *odd_one {
            packed.row(row)[columns / 2] = pair(low, 0.0);
        }
    }
}

#[inline(always)]
fn pair(low: f32, high: f32) -> f32 {
    f32::from_bits(round(low).to_bits() >> 16 | round(high).to_bits())
}

/// Rounds to the nearest bf16, with ties to even. The NaNs that arithmetic makes stay NaN.
#[inline(always)]
pub fn round(value: f32) -> f32 {
    let bits = value.to_bits();
    f32::from_bits(bits.wrapping_add(0x7fff + (bits >> 16 & 1)) & !0xffff)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_agrees_with_burns_bf16() {
        let ties = [1.0 + 1.0 / 256.0, 1.0 + 3.0 / 256.0, f32::MAX, f32::INFINITY, -0.0];
        for value in crate::gemm::tests::normals(10_000, 0).into_iter().chain(ties) {
            assert_eq!(round(value), burn::tensor::bf16::from_f32(value).to_f32());
        }
        assert!(round(f32::NAN).is_nan() && round(-f32::NAN).is_nan());
    }
}
