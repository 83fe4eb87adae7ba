//! A matrix product on one thread, with a bias before it and a ReLU after it at no extra pass.
//!
//! A block of the right factor is copied into panels one tile wide, which stay in the L2 cache
//! while the rows of the left factor go past, six at a time.

#[cfg(target_arch = "x86_64")]
mod amx;
mod bf16;
mod gemv;
pub mod microkernel;
pub mod peak;
#[cfg(test)]
mod tests;

use serde::Deserialize;

use crate::runtime::buffer::Buffer;
use crate::runtime::isa::{Isa, Level};
use crate::runtime::matrix::{Matrix, MatrixMut};
use crate::runtime::simd::portable::Portable;
use crate::runtime::simd::{EmulatedPairs, Multiply, Singles, Vector, transposed};
use microkernel::{Finish, Tile};

const BLOCK_DEPTH: usize = 288;
const BLOCK_WIDTH: usize = 256;
/// With this few rows, copying the right factor costs more than it saves, however it lies.
const FEW_ROWS: usize = 12;

/// Of the factors in matrix products. Sums and stored weights are always f32.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Precision {
    F32,
    Bf16,
}

/// How products are computed.
#[derive(Debug, Clone, Copy)]
pub struct Engine {
    pub isa: Isa,
    pub precision: Precision,
}

/// finish(`left` x `right` + `bias`).
#[derive(Clone, Copy)]
pub struct Product<'a> {
    pub left: Matrix<'a>,
    pub right: Matrix<'a>,
    /// One value for each column.
    pub bias: Option<&'a [f32]>,
    pub finish: Finish<Matrix<'a>>,
}

impl<'a> Product<'a> {
    pub fn of(left: Matrix<'a>, right: Matrix<'a>) -> Self {
        Self { left, right, bias: None, finish: Finish::Nothing }
    }
}

impl Engine {
    pub fn multiply(self, product: Product<'_>, result: &mut MatrixMut<'_>) {
        let [rows, depth] = product.left.shape();
        let [_, columns] = product.right.shape();
        assert!(product.right.shape()[0] == depth && result.shape() == [rows, columns]);
        assert!(product.bias.is_none_or(|bias| bias.len() == columns));
        if let Finish::Gate(gate) = product.finish {
            assert!(gate.is_row_major() && gate.shape() == [rows, columns]);
        }
        peak::count(rows * depth * columns);
        if columns == 1 && matches!(product.finish, Finish::Nothing) {
            return gemv::multiply(self, product, result);
        }
        // SAFETY: the shapes agree, pairing halves the depth of both factors alike, and an `Isa` exists only
        // at levels that the processor has.
        unsafe {
            match self.precision {
                Precision::F32 => self.dispatch(product, result),
                #[cfg(target_arch = "x86_64")]
                Precision::Bf16 if self.isa.level() == Level::Amx => amx::multiply(product, result),
                Precision::Bf16 => {
                    let left = bf16::Paired::along_rows(self.isa, product.left);
                    let right = bf16::Paired::along_rows(self.isa, product.right.transposed());
                    self.dispatch(Product { left: left.view(), right: right.view().transposed(), ..product }, result);
                }
            }
        }
    }

    /// # Safety
    ///
    /// The shapes in `product` agree with each other and with `result`.
    unsafe fn dispatch(self, product: Product<'_>, result: &mut MatrixMut<'_>) {
        #[cfg(target_arch = "x86_64")]
        use std::arch::x86_64::{__m256, __m512};

        /// Compiles `blocks` with the features that its vector and its multiplication need.
        macro_rules! run {
            ($vector:ty, $multiply:ty $(, $features:literal)?) => {{
                $(#[target_feature(enable = $features)])?
                unsafe fn compiled(product: Product<'_>, result: &mut MatrixMut<'_>) {
                    // SAFETY: passed on from the caller.
                    unsafe { blocks::<$vector, $multiply>(product, result) }
                }
                // SAFETY: an `Isa` exists only at levels that the processor has.
                unsafe { compiled(product, result) }
            }};
        }
        match (self.isa.level(), self.precision) {
            (Level::Portable, Precision::F32) => run!(Portable, Singles),
            (Level::Portable, Precision::Bf16) => run!(Portable, EmulatedPairs),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx2, Precision::F32) => run!(__m256, Singles, "avx2,fma"),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx2, Precision::Bf16) => run!(__m256, EmulatedPairs, "avx2,fma"),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512 | Level::Avx512Bf16 | Level::Amx, Precision::F32) => run!(__m512, Singles, "avx512f"),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512, Precision::Bf16) => run!(__m512, EmulatedPairs, "avx512f"),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512Bf16 | Level::Amx, Precision::Bf16) => {
                run!(__m512, crate::runtime::simd::avx512::NativePairs, "avx512f,avx512bf16")
            }
        }
    }
}

/// # Safety
///
/// As for [`Engine::dispatch`], and `V`'s and `M`'s instructions are present.
#[inline(always)]
unsafe fn blocks<V: Vector, M: Multiply<V>>(
    Product { left, right, bias, finish }: Product<'_>,
    result: &mut MatrixMut<'_>,
) {
    let [rows, depth] = left.shape();
    let [_, columns] = right.shape();
    let panel_width = V::TILE_WIDTH * V::LANES;
    let block_depth = depth.div_ceil(depth.div_ceil(BLOCK_DEPTH));
    let mut panels = Buffer::new(block_depth * columns.min(BLOCK_WIDTH).next_multiple_of(V::LANES));
    let panels = panels.as_mut_ptr();
    let is_usable = right.is_row_major() && (rows <= FEW_ROWS || right.suits_the_cache());

    for first_column in (0..columns).step_by(BLOCK_WIDTH) {
        let block = (first_column..columns.min(first_column + BLOCK_WIDTH)).step_by(panel_width);
        for first_k in (0..depth).step_by(block_depth) {
            let deep = block_depth.min(depth - first_k);
            let in_place = |wide: usize| is_usable && wide.is_multiple_of(V::LANES);
            let panel_at = |column: usize| panels.wrapping_add((column - first_column) * deep);
            for column in block.clone() {
                let wide = panel_width.min(columns - column);
                if !in_place(wide) {
                    // SAFETY: the block lies inside `right`. Panels before this one are whole
                    // vectors wide, so this one, rounded up, ends inside the buffer.
                    unsafe {
                        pack::<V>(right.pointer(first_k, column), right.strides(), [deep, wide], panel_at(column))
                    };
                }
            }

            let mut row = 0;
            while row < rows {
                let tall = [6, 4, 2].into_iter().find(|&tall| tall <= rows - row).unwrap_or(1);
                for column in block.clone() {
                    let wide = panel_width.min(columns - column);
                    let (right, right_stride) = match in_place(wide) {
                        true => (right.pointer(first_k, column), right.strides()[0]),
                        false => (panel_at(column).cast_const(), wide.next_multiple_of(V::LANES)),
                    };
                    let corner = result.pointer(row, column);
                    let tile = Tile {
                        left: left.pointer(row, first_k),
                        left_strides: left.strides(),
                        right,
                        right_stride,
                        depth: deep,
                        result: corner,
                        result_stride: result.stride(),
                        columns: wide,
                        start: match first_k {
                            0 => bias.map(|bias| (bias[column..].as_ptr(), 0)),
                            _ => Some((corner.cast_const(), result.stride())),
                        },
                        finish: match finish {
                            _ if first_k + deep < depth => Finish::Nothing,
                            Finish::Nothing => Finish::Nothing,
                            Finish::Relu => Finish::Relu,
                            Finish::Gate(gate) => Finish::Gate((gate.pointer(row, column), gate.strides()[0])),
                        },
                    };
                    // SAFETY: `tall` rows, `wide` columns and `deep` steps from these corners lie
                    // inside their matrices, and `right` is whole vectors wide.
                    unsafe {
                        match tall {
                            6 => tile.run::<V, M, 6>(),
                            4 => tile.run::<V, M, 4>(),
                            2 => tile.run::<V, M, 2>(),
                            _ => tile.run::<V, M, 1>(),
                        }
                    }
                }
                row += tall;
            }
        }
    }
}

/// Copies a [deep, wide] matrix into a row-major panel, padding its rows with zeros to whole vectors.
///
/// # Safety
///
/// `V`'s instructions are present, one of `strides` is 1, and both pointers are valid for that much.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "the loops unroll, and their indices name registers")]
unsafe fn pack<V: Vector>(from: *const f32, strides: [usize; 2], [deep, wide]: [usize; 2], panel: *mut f32) {
    let stride = wide.next_multiple_of(V::LANES);
    // SAFETY: loads are cut to the rows and columns that exist; stores are whole rows of the panel.
    unsafe {
        if strides[1] == 1 {
            for k in 0..deep {
                for column in (0..wide).step_by(V::LANES) {
                    V::load_first(from.add(k * strides[0] + column), V::LANES.min(wide - column))
                        .store(panel.add(k * stride + column));
                }
            }
            return;
        }
        for column in (0..wide).step_by(V::LANES) {
            for k in (0..deep).step_by(V::LANES) {
                let count = V::LANES.min(deep - k);
                let mut square = [V::splat(0.0); 16];
                for lane in 0..V::LANES {
                    if column + lane < wide {
                        square[lane] = V::load_first(from.add(k + (column + lane) * strides[1]), count);
                    }
                }
                square = transposed(square);
                for lane in 0..V::LANES {
                    if lane < count {
                        square[lane].store(panel.add((k + lane) * stride + column));
                    }
                }
            }
        }
    }
}
