//! General matrix multiplication (GEMM) on one thread. A bias and a ReLU are fused into it, and cost no extra pass.
//!
//! [`Engine::multiply`] picks the implementation: `gemv` for one column, `amx` for bf16 where the processor has AMX,
//! and otherwise `blocked`, whose innermost loop is `microkernel`.

#[cfg(target_arch = "x86_64")]
mod amx;
mod bf16;
mod blocked;
mod gemv;
pub mod microkernel;
pub mod peak;
#[cfg(test)]
mod tests;

use serde::Deserialize;

use crate::runtime::isa::{Isa, Level};
use crate::runtime::matrix::{Matrix, MatrixMut};
use crate::runtime::simd::portable::Portable;
use crate::runtime::simd::{EmulatedBf16, NativeF32};
use microkernel::Epilogue;

/// The precision of the factors in matrix products. Sums and stored weights are always f32.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Precision {
    F32,
    Bf16,
}

/// How matrix products are computed.
#[derive(Debug, Clone, Copy)]
pub struct Engine {
    pub isa: Isa,
    pub precision: Precision,
}

/// One matrix product to compute: `epilogue(left * right + bias)`.
#[derive(Clone, Copy)]
pub struct Gemm<'a> {
    /// The left factor, [rows, depth].
    pub left: Matrix<'a>,
    /// The right factor, [depth, columns].
    pub right: Matrix<'a>,
    /// The bias, with one value for each column.
    pub bias: Option<&'a [f32]>,
    pub epilogue: Epilogue<Matrix<'a>>,
}

impl<'a> Gemm<'a> {
    pub fn new(left: Matrix<'a>, right: Matrix<'a>) -> Self {
        Self { left, right, bias: None, epilogue: Epilogue::Identity }
    }
}

impl Engine {
    /// Overwrites `result`, [rows, columns], with the product.
    pub fn multiply(self, gemm: Gemm<'_>, result: &mut MatrixMut<'_>) {
        let [rows, depth] = gemm.left.shape();
        let [_, columns] = gemm.right.shape();
        assert!(gemm.right.shape()[0] == depth && result.shape() == [rows, columns]);
        assert!(gemm.bias.is_none_or(|bias| bias.len() == columns));
        if let Epilogue::ReluBackward(gate) = gemm.epilogue {
            assert!(gate.is_row_major() && gate.shape() == [rows, columns]);
        }
        peak::count(rows * depth * columns);
        if columns == 1 && matches!(gemm.epilogue, Epilogue::Identity) {
            return gemv::multiply(self, gemm, result);
        }
        // SAFETY: the shapes agree, packing to bf16 halves the depth of both factors alike, and an `Isa` exists only
        // at levels that the processor has.
        unsafe {
            match self.precision {
                Precision::F32 => self.dispatch(gemm, result),
                #[cfg(target_arch = "x86_64")]
                Precision::Bf16 if self.isa.level() == Level::Amx => amx::multiply(gemm, result),
                Precision::Bf16 => {
                    let left = bf16::PackedBf16::along_rows(self.isa, gemm.left);
                    let right = bf16::PackedBf16::along_rows(self.isa, gemm.right.transposed());
                    let packed = Gemm { left: left.view(), right: right.view().transposed(), ..gemm };
                    self.dispatch(packed, result);
                }
            }
        }
    }

    /// Runs the blocked product that is compiled for this instruction set and precision.
    ///
    /// # Safety
    ///
    /// The shapes in `gemm` agree with each other and with `result`.
    unsafe fn dispatch(self, gemm: Gemm<'_>, result: &mut MatrixMut<'_>) {
        #[cfg(target_arch = "x86_64")]
        use std::arch::x86_64::{__m256, __m512};

        /// Compiles `blocked::multiply` with the features that its vector and its multiplication need.
        macro_rules! run {
            ($vector:ty, $multiply:ty $(, $features:literal)?) => {{
                $(#[target_feature(enable = $features)])?
                unsafe fn compiled(gemm: Gemm<'_>, result: &mut MatrixMut<'_>) {
                    // SAFETY: passed on from the caller.
                    unsafe { blocked::multiply::<$vector, $multiply>(gemm, result) }
                }
                // SAFETY: an `Isa` exists only at levels that the processor has.
                unsafe { compiled(gemm, result) }
            }};
        }
        match (self.isa.level(), self.precision) {
            (Level::Portable, Precision::F32) => run!(Portable, NativeF32),
            (Level::Portable, Precision::Bf16) => run!(Portable, EmulatedBf16),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx2, Precision::F32) => run!(__m256, NativeF32, "avx2,fma"),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx2, Precision::Bf16) => run!(__m256, EmulatedBf16, "avx2,fma"),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512 | Level::Avx512Bf16 | Level::Amx, Precision::F32) => run!(__m512, NativeF32, "avx512f"),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512, Precision::Bf16) => run!(__m512, EmulatedBf16, "avx512f"),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512Bf16 | Level::Amx, Precision::Bf16) => {
                run!(__m512, crate::runtime::simd::avx512::NativeBf16, "avx512f,avx512bf16")
            }
        }
    }
}
