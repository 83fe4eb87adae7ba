//! bf16 matrix products on Intel's AMX, which multiplies tiles of 16 rows of 64 bytes.
//!
//! Both factors are rounded into tiles first. Rust has no stable intrinsics for AMX, hence the assembly.

use std::arch::asm;
use std::arch::x86_64::*;
use std::mem::transmute;

use super::Gemm;
use super::microkernel::Epilogue;
use crate::runtime::buffer::Buffer;
use crate::runtime::matrix::{Matrix, MatrixMut};
use crate::runtime::simd::{Vector, transposed};

/// The number of rows in a tile, and of 32-bit words in each row.
const TILE_SIDE: usize = 16;
const TILE_WORDS: usize = TILE_SIDE * TILE_SIDE;
/// The depth that one tile covers. A word holds two bf16 values that are neighbors in depth.
const TILE_DEPTH: usize = 2 * TILE_SIDE;
/// The side of a block of the result. Two tiles of each factor and four of sums fill the eight registers.
const BLOCK_SIDE: usize = 2 * TILE_SIDE;

/// # Safety
///
/// The system has granted AMX, the features below are present, and the shapes agree.
#[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
pub unsafe fn multiply(gemm: Gemm<'_>, result: &mut MatrixMut<'_>) {
    let [rows, depth] = gemm.left.shape();
    let [_, columns] = gemm.right.shape();
    let left = pack_tiles(gemm.left, true);
    let right = pack_tiles(gemm.right.transposed(), false);
    let strip_words = 2 * TILE_WORDS * depth.div_ceil(TILE_DEPTH);
    let mut sums = Buffer::new(BLOCK_SIDE * BLOCK_SIDE);

    // The configuration holds the palette, 1, then each register's bytes per row, then each register's rows.
    let mut tile_config = [0u8; 64];
    tile_config[0] = 1;
    (0..8).for_each(|tile| (tile_config[16 + 2 * tile], tile_config[48 + tile]) = (64, TILE_SIDE as u8));
    // SAFETY: the compiler keeps nothing in tile registers. Each load reads one tile of a pair, and the
    // stores fill `sums`.
    unsafe {
        asm!("ldtilecfg [{}]", in(reg) tile_config.as_ptr(), options(nostack, readonly));
        for (row, left) in (0..rows).step_by(BLOCK_SIDE).zip(left.chunks(strip_words)) {
            for (column, right) in (0..columns).step_by(BLOCK_SIDE).zip(right.chunks(strip_words)) {
                asm!("tilezero tmm0", "tilezero tmm1", "tilezero tmm2", "tilezero tmm3", options(nostack, nomem));
                for (left, right) in left.chunks_exact(2 * TILE_WORDS).zip(right.chunks_exact(2 * TILE_WORDS)) {
                    asm!(
                        "tileloadd tmm4, [{left} + {stride}]",
                        "tileloaddt1 tmm6, [{right} + {stride}]",
                        "tdpbf16ps tmm0, tmm4, tmm6",
                        "tileloaddt1 tmm7, [{right} + {stride} + 1024]",
                        "tdpbf16ps tmm1, tmm4, tmm7",
                        "tileloadd tmm5, [{left} + {stride} + 1024]",
                        "tdpbf16ps tmm2, tmm5, tmm6",
                        "tdpbf16ps tmm3, tmm5, tmm7",
                        left = in(reg) left.as_ptr(),
                        right = in(reg) right.as_ptr(),
                        stride = in(reg) 4 * TILE_SIDE,
                        options(nostack, readonly),
                    );
                }
                asm!(
                    "tilestored [{sums} + {stride}], tmm0",
                    "tilestored [{sums} + {stride} + 64], tmm1",
                    "tilestored [{sums} + {stride} + 2048], tmm2",
                    "tilestored [{sums} + {stride} + 2112], tmm3",
                    sums = in(reg) sums.as_mut_ptr(),
                    stride = in(reg) 4 * BLOCK_SIDE,
                    options(nostack),
                );
                store_block(&sums, gemm, [row, column], result);
            }
        }
        asm!("tilerelease", options(nostack, nomem));
    }
}

/// Rounds `factor`, [side, depth], into two tiles for each block of its side and each step of depth, padded with
/// zeros. A tile of the left factor is [side, words], and one of the right is [words, side].
#[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
#[allow(clippy::needless_range_loop, reason = "the loops unroll, and their indices name registers")]
fn pack_tiles(factor: Matrix<'_>, is_left: bool) -> Buffer {
    let [side, depth] = factor.shape();
    let steps = depth.div_ceil(TILE_DEPTH);
    let mut tiles = Buffer::new(side.div_ceil(BLOCK_SIDE) * steps * 2 * TILE_WORDS);
    let interleaving: [u16; TILE_DEPTH] = std::array::from_fn(|place| (place / 2 + place % 2 * TILE_SIDE) as u16);
    let row_major = if factor.is_row_major() { factor } else { factor.transposed() };
    let [lines, length] = row_major.shape();

    for (index, tile) in tiles.chunks_exact_mut(TILE_WORDS).enumerate() {
        let first = index / (2 * steps) * BLOCK_SIDE + index % 2 * TILE_SIDE;
        let k = index / 2 % steps * TILE_DEPTH;
        let is_whole = first + TILE_SIDE <= side && k + TILE_DEPTH <= depth;
        // SAFETY: loads are cut to what `row_major` holds, the stores fill `tile`, and any 64 bytes are a vector.
        unsafe {
            let load = |line: usize, start: usize| match is_whole {
                true => __m512::load(row_major.pointer(line, start)),
                false if line >= lines || start >= length => _mm512_setzero_ps(),
                false => __m512::load_first(row_major.pointer(line, start), TILE_SIDE.min(length - start)),
            };
            let to_bf16 = |low, high| transmute::<__m512bh, __m512i>(_mm512_cvtne2ps_pbh(high, low));
            let mut square = [_mm512_setzero_ps(); TILE_SIDE];
            if factor.is_row_major() {
                for line in 0..TILE_SIDE {
                    square[line] =
                        _mm512_castsi512_ps(to_bf16(load(first + line, k), load(first + line, k + TILE_SIDE)));
                }
            } else {
                let interleaving = transmute::<[u16; TILE_DEPTH], __m512i>(interleaving);
                for line in 0..TILE_SIDE {
                    let halves = to_bf16(load(k + 2 * line, first), load(k + 2 * line + 1, first));
                    square[line] = _mm512_castsi512_ps(_mm512_permutexvar_epi16(interleaving, halves));
                }
            }
            if factor.is_row_major() != is_left {
                square = transposed(square);
            }
            for line in 0..TILE_SIDE {
                square[line].store(tile.as_mut_ptr().add(line * TILE_SIDE));
            }
        }
    }
    tiles
}

/// Adds the bias to a block of sums, applies the epilogue, and stores those that lie inside `result`.
///
/// # Safety
///
/// As for [`multiply`].
#[inline(always)]
unsafe fn store_block(sums: &[f32], gemm: Gemm<'_>, [top, start]: [usize; 2], result: &mut MatrixMut<'_>) {
    let [rows, columns] = result.shape();
    for column in (start..columns.min(start + BLOCK_SIDE)).step_by(TILE_SIDE) {
        let lanes = TILE_SIDE.min(columns - column);
        // SAFETY: `lanes` columns from here lie inside the bias, the gate and the result.
        unsafe {
            let bias = match gemm.bias {
                Some(bias) => __m512::load_first(bias.as_ptr().add(column), lanes),
                None => __m512::splat(0.0),
            };
            for row in top..rows.min(top + BLOCK_SIDE) {
                let sum =
                    _mm512_add_ps(__m512::load(sums.as_ptr().add((row - top) * BLOCK_SIDE + column - start)), bias);
                let value = match gemm.epilogue {
                    Epilogue::Identity => sum,
                    Epilogue::Relu => sum.zero_unless_positive(sum),
                    Epilogue::ReluBackward(gate) => {
                        sum.zero_unless_positive(__m512::load_first(gate.pointer(row, column), lanes))
                    }
                };
                value.store_first(result.pointer(row, column), lanes);
            }
        }
    }
}
