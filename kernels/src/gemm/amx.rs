//! bf16 matrix products on Intel's AMX, which multiplies tiles of 16 rows of 64 bytes.
//!
//! Both factors are rounded into tiles first. Rust has no stable intrinsics for AMX, hence the assembly.

use std::arch::asm;
use std::arch::x86_64::*;
use std::mem::transmute;

use super::Product;
use super::microkernel::Finish;
use crate::runtime::buffer::Buffer;
use crate::runtime::matrix::{Matrix, MatrixMut};
use crate::runtime::simd::{Vector, transposed};

/// A tile's rows, and the 32-bit words in each.
const SIDE: usize = 16;
const TILE: usize = SIDE * SIDE;
/// A word holds two bf16 values that are neighbors in depth.
const DEPTH: usize = 2 * SIDE;
/// Two tiles of each factor and four of sums fill the eight registers.
const BLOCK: usize = 2 * SIDE;

/// # Safety
///
/// The system has granted AMX, the features below are present, and the shapes agree.
#[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
pub unsafe fn multiply(product: Product<'_>, result: &mut MatrixMut<'_>) {
    let [rows, depth] = product.left.shape();
    let [_, columns] = product.right.shape();
    let left = tiles(product.left, true);
    let right = tiles(product.right.transposed(), false);
    let strip = 2 * TILE * depth.div_ceil(DEPTH);
    let mut sums = Buffer::new(BLOCK * BLOCK);

    // Palette 1, then each register's bytes in a row, then its rows.
    let mut shapes = [0u8; 64];
    shapes[0] = 1;
    (0..8).for_each(|tile| (shapes[16 + 2 * tile], shapes[48 + tile]) = (64, SIDE as u8));
    // SAFETY: the compiler keeps nothing in tile registers. Each load reads one tile of a pair, and the
    // stores fill `sums`.
    unsafe {
        asm!("ldtilecfg [{}]", in(reg) shapes.as_ptr(), options(nostack, readonly));
        for (row, left) in (0..rows).step_by(BLOCK).zip(left.chunks(strip)) {
            for (column, right) in (0..columns).step_by(BLOCK).zip(right.chunks(strip)) {
                asm!("tilezero tmm0", "tilezero tmm1", "tilezero tmm2", "tilezero tmm3", options(nostack, nomem));
                for (left, right) in left.chunks_exact(2 * TILE).zip(right.chunks_exact(2 * TILE)) {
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
                        stride = in(reg) 4 * SIDE,
                        options(nostack, readonly),
                    );
                }
                asm!(
                    "tilestored [{sums} + {stride}], tmm0",
                    "tilestored [{sums} + {stride} + 64], tmm1",
                    "tilestored [{sums} + {stride} + 2048], tmm2",
                    "tilestored [{sums} + {stride} + 2112], tmm3",
                    sums = in(reg) sums.as_mut_ptr(),
                    stride = in(reg) 4 * BLOCK,
                    options(nostack),
                );
                finish_block(&sums, product, [row, column], result);
            }
        }
        asm!("tilerelease", options(nostack, nomem));
    }
}

/// `factor` is [side, depth]. For each block of its side and each step of depth, this gives two tiles, padded
/// with zeros. A tile of the left factor is [side, words], and one of the right is [words, side].
#[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
#[allow(clippy::needless_range_loop, reason = "the loops unroll, and their indices name registers")]
fn tiles(factor: Matrix<'_>, is_left: bool) -> Buffer {
    let [side, depth] = factor.shape();
    let steps = depth.div_ceil(DEPTH);
    let mut tiles = Buffer::new(side.div_ceil(BLOCK) * steps * 2 * TILE);
    let in_turn: [u16; DEPTH] = std::array::from_fn(|place| (place / 2 + place % 2 * SIDE) as u16);
    let lying = if factor.is_row_major() { factor } else { factor.transposed() };
    let [lines, length] = lying.shape();

    for (index, tile) in tiles.chunks_exact_mut(TILE).enumerate() {
        let first = index / (2 * steps) * BLOCK + index % 2 * SIDE;
        let k = index / 2 % steps * DEPTH;
        let is_whole = first + SIDE <= side && k + DEPTH <= depth;
        // SAFETY: loads are cut to what `lying` holds, the stores fill `tile`, and any 64 bytes are a vector.
        unsafe {
            let load = |line: usize, start: usize| match is_whole {
                true => __m512::load(lying.pointer(line, start)),
                false if line >= lines || start >= length => _mm512_setzero_ps(),
                false => __m512::load_first(lying.pointer(line, start), SIDE.min(length - start)),
            };
            let rounded = |low, high| transmute::<__m512bh, __m512i>(_mm512_cvtne2ps_pbh(high, low));
            let mut square = [_mm512_setzero_ps(); SIDE];
            if factor.is_row_major() {
                for line in 0..SIDE {
                    square[line] = _mm512_castsi512_ps(rounded(load(first + line, k), load(first + line, k + SIDE)));
                }
            } else {
                let in_turn = transmute::<[u16; DEPTH], __m512i>(in_turn);
                for line in 0..SIDE {
                    let halves = rounded(load(k + 2 * line, first), load(k + 2 * line + 1, first));
                    square[line] = _mm512_castsi512_ps(_mm512_permutexvar_epi16(in_turn, halves));
                }
            }
            if factor.is_row_major() != is_left {
                square = transposed(square);
            }
            for line in 0..SIDE {
                square[line].store(tile.as_mut_ptr().add(line * SIDE));
            }
        }
    }
    tiles
}

/// Adds the bias to a block of sums, finishes them, and stores those that lie inside `result`.
///
/// # Safety
///
/// As for [`multiply`].
#[inline(always)]
unsafe fn finish_block(sums: &[f32], product: Product<'_>, [top, start]: [usize; 2], result: &mut MatrixMut<'_>) {
    let [rows, columns] = result.shape();
    for column in (start..columns.min(start + BLOCK)).step_by(SIDE) {
        let lanes = SIDE.min(columns - column);
        // SAFETY: `lanes` columns from here lie inside the bias, the gate and the result.
        unsafe {
            let bias = match product.bias {
                Some(bias) => __m512::load_first(bias.as_ptr().add(column), lanes),
                None => __m512::splat(0.0),
            };
            for row in top..rows.min(top + BLOCK) {
                let sum = _mm512_add_ps(__m512::load(sums.as_ptr().add((row - top) * BLOCK + column - start)), bias);
                let value = match product.finish {
                    Finish::Nothing => sum,
                    Finish::Relu => sum.gated(sum),
                    Finish::Gate(gate) => sum.gated(__m512::load_first(gate.pointer(row, column), lanes)),
                };
                value.store_first(result.pointer(row, column), lanes);
            }
        }
    }
}
