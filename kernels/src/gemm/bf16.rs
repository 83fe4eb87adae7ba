//! Rounding a product's factors to bf16, two to a 32-bit lane.

use crate::runtime::isa::Isa;
use crate::runtime::matrix::{Matrix, Scratch};

/// A matrix with half the columns, each holding two neighbors. A lone last one is paired with 0.
pub struct Paired {
    words: Scratch,
    /// The source was column-major, and so is this.
    transposed: bool,
}

impl Paired {
    pub fn along_rows(isa: Isa, source: Matrix<'_>) -> Self {
        let [rows, columns] = source.shape();
        let transposed = !source.is_row_major();
        let mut words =
            Scratch::new(if transposed { [columns.div_ceil(2), rows] } else { [rows, columns.div_ceil(2)] });
        let mut to = words.view_mut();
        isa.vectorized(
            #[inline(always)]
            || {
                if transposed {
                    let source = source.transposed();
                    for index in 0..columns / 2 {
                        let neighbors = source.row(2 * index).iter().zip(source.row(2 * index + 1));
                        to.row(index)
                            .iter_mut()
                            .zip(neighbors)
                            .for_each(|(word, (&low, &high))| *word = pair(low, high));
                    }
                    if columns % 2 == 1 {
                        to.row(columns / 2)
                            .iter_mut()
                            .zip(source.row(columns - 1))
                            .for_each(|(word, &low)| *word = pair(low, 0.0));
                    }
                } else {
                    for row in 0..rows {
                        let (neighbors, lone) = source.row(row).as_chunks();
                        to.row(row).iter_mut().zip(neighbors).for_each(|(word, &[low, high])| *word = pair(low, high));
                        if let [low] = *lone {
                            to.row(row)[columns / 2] = pair(low, 0.0);
                        }
                    }
                }
            },
        );
        Self { words, transposed }
    }

    pub fn view(&self) -> Matrix<'_> {
        if self.transposed { self.words.view().transposed() } else { self.words.view() }
    }
}

#[inline(always)]
fn pair(low: f32, high: f32) -> f32 {
    f32::from_bits(round(low).to_bits() >> 16 | round(high).to_bits())
}

/// The nearest bf16, ties to even. The NaNs that arithmetic makes stay NaN.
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
