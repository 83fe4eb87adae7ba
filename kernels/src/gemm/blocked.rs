//! The loops around the microkernel, which cut a matrix product into blocks that fit the cache.
//!
//! A block of the right factor is packed into panels one tile wide, which stay in the L2 cache
//! while the rows of the left factor go past, six at a time. An ensemble's activations outgrow that cache, so each tile
//! prefetches what the tile below it will read and write.

use super::left::LeftFactor;
use super::microkernel::{Epilogue, MicroKernel, RowPointer};
use super::{Gemm, MIN_UNCACHED_FLOATS};
use crate::runtime::buffer::{Buffer, FLOATS_PER_LINE};
use crate::runtime::matrix::{Matrix, MatrixMut};
use crate::runtime::simd::{MultiplyAdd, Vector, prefetch_rows, transposed};

const MAX_BLOCK_DEPTH: usize = 288;
const MAX_BLOCK_WIDTH: usize = 256;
/// With this few rows, packing the right factor costs more than it saves, however that factor is aligned.
const FEW_ROWS: usize = 12;
const TILE_HEIGHT: usize = 6;
/// A smaller result or left factor is probably in the cache, where prefetching only costs time.
const MIN_PREFETCHED_FLOATS: usize = 1 << 14;

/// # Safety
///
/// The shapes in `gemm` agree with each other and with `result`, and `V`'s and `M`'s instructions are present.
#[inline(always)]
pub unsafe fn multiply<V: Vector, M: MultiplyAdd<V>>(gemm: Gemm<'_, impl LeftFactor>, result: &mut MatrixMut<'_>) {
    let Gemm { left, right, bias, epilogue } = gemm;
    let [rows, depth] = left.shape();
    let [_, columns] = right.shape();
    let panel_width = V::TILE_WIDTH * V::LANES;
    let block_depth = depth.div_ceil(depth.div_ceil(MAX_BLOCK_DEPTH));
    let mut panel_buffer = Buffer::new(block_depth * columns.min(MAX_BLOCK_WIDTH).next_multiple_of(V::LANES));
    let panels = panel_buffer.as_mut_ptr();
    let can_skip_packing = right.is_row_major() && (rows <= FEW_ROWS || right.is_cache_aligned());
    let is_result_large = rows * columns >= MIN_PREFETCHED_FLOATS;
    let is_left_large = rows * depth >= MIN_PREFETCHED_FLOATS;

    for first_column in (0..columns).step_by(MAX_BLOCK_WIDTH) {
        let panel_columns = (first_column..columns.min(first_column + MAX_BLOCK_WIDTH)).step_by(panel_width);
        for first_k in (0..depth).step_by(block_depth) {
            let panel_depth = block_depth.min(depth - first_k);
            let is_last_block = first_k + panel_depth >= depth;
            let is_read_in_place = |width: usize| can_skip_packing && width.is_multiple_of(V::LANES);
            let panel_at = |column: usize| panels.wrapping_add((column - first_column) * panel_depth);
            for column in panel_columns.clone() {
                let width = panel_width.min(columns - column);
                if !is_read_in_place(width) {
                    // SAFETY: the block lies inside `right`. Panels before this one are whole
                    // vectors wide, so this one, rounded up, ends inside the buffer.
                    unsafe {
                        pack::<V>(
                            right.pointer(first_k, column),
                            right.strides(),
                            [panel_depth, width],
                            panel_at(column),
                        )
                    };
                }
            }

            let next_block =
                if is_last_block { [0, first_column + MAX_BLOCK_WIDTH] } else { [first_k + block_depth, first_column] };
            let mut upcoming = lines_of_block(right, next_block, block_depth);
            let depth_share = panel_depth.div_ceil(panel_columns.len()).next_multiple_of(FLOATS_PER_LINE);
            let mut row = 0;
            while row < rows {
                let height = [TILE_HEIGHT, 4, 2].into_iter().find(|&height| height <= rows - row).unwrap_or(1);
                let next_row = row + height;
                let next_height = TILE_HEIGHT.min(rows - next_row);
                // The tiles of a row take a share each of the left factor's next rows.
                let mut shares = (first_k..first_k + panel_depth).step_by(depth_share);
                for column in panel_columns.clone() {
                    let width = panel_width.min(columns - column);
                    if is_left_large && let Some(k) = shares.next() {
                        left.prefetch(next_row, next_height, k..(k + depth_share).min(first_k + panel_depth));
                    }
                    if is_result_large && first_k == 0 {
                        prefetch_rows(result.pointer(next_row, column), result.stride(), [next_height, width]);
                    }
                    if let Epilogue::ReluBackward(gate) = epilogue
                        && is_result_large
                    {
                        prefetch_rows(gate.pointer(next_row, column), gate.strides()[0], [next_height, width]);
                    }
                    let panel = if is_read_in_place(width) {
                        RowPointer::at(right, first_k, column)
                    } else {
                        RowPointer { start: panel_at(column).cast_const(), stride: width.next_multiple_of(V::LANES) }
                    };
                    let corner = result.pointer(row, column);
                    // The first block in depth starts from the bias, and each later one from the sums so far.
                    let initial = if first_k == 0 {
                        bias.map(|bias| RowPointer { start: bias[column..].as_ptr(), stride: 0 })
                    } else {
                        Some(RowPointer { start: corner.cast_const(), stride: result.stride() })
                    };
                    let epilogue = if is_last_block {
                        match epilogue {
                            Epilogue::Identity => Epilogue::Identity,
                            Epilogue::Relu => Epilogue::Relu,
                            Epilogue::ReluBackward(gate) => Epilogue::ReluBackward(RowPointer::at(gate, row, column)),
                        }
                    } else {
                        Epilogue::Identity
                    };
                    let microkernel = MicroKernel {
                        left,
                        first_row: row,
                        first_k,
                        right: panel,
                        depth: panel_depth,
                        result: corner,
                        result_stride: result.stride(),
                        columns: width,
                        initial,
                        epilogue,
                        upcoming: upcoming.next(),
                    };
                    // SAFETY: `height` rows, `width` columns and `panel_depth` steps from these corners lie
                    // inside their matrices, and `panel` is whole vectors wide.
                    unsafe {
                        match height {
                            TILE_HEIGHT => microkernel.run::<V, M, TILE_HEIGHT>(),
                            4 => microkernel.run::<V, M, 4>(),
                            2 => microkernel.run::<V, M, 2>(),
                            _ => microkernel.run::<V, M, 1>(),
                        }
                    }
                }
                row = next_row;
            }
        }
    }
}

/// The cache lines of the block of `right` with this corner, for one tile after another to prefetch. There are none if
/// there is no such block, or if `right` is small enough to be in the cache already.
#[inline(always)]
fn lines_of_block(right: Matrix<'_>, [k, column]: [usize; 2], block_depth: usize) -> impl Iterator<Item = RowPointer> {
    let [depth, columns] = right.shape();
    let [k_stride, column_stride] = right.strides();
    let (run_length, stride) = if right.is_row_major() {
        (MAX_BLOCK_WIDTH.min(columns.saturating_sub(column)), k_stride)
    } else {
        (block_depth, column_stride)
    };
    let is_needed = column < columns && depth * columns >= MIN_UNCACHED_FLOATS;
    let corner = right.pointer(k, column);
    let offsets = (0..if is_needed { run_length } else { 0 }).step_by(FLOATS_PER_LINE);
    offsets.map(move |offset| RowPointer { start: corner.wrapping_add(offset), stride })
}

/// Copies a [depth, width] matrix into a row-major panel, padding its rows with zeros to whole vectors.
///
/// # Safety
///
/// `V`'s instructions are present, one of `strides` is 1, and both pointers are valid for that much.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "the loops unroll, and their indices name registers")]
unsafe fn pack<V: Vector>(from: *const f32, strides: [usize; 2], [depth, width]: [usize; 2], panel: *mut f32) {
    let stride = width.next_multiple_of(V::LANES);
    // SAFETY: loads are cut to the rows and columns that exist; stores are whole rows of the panel.
    unsafe {
        if strides[1] == 1 {
            for k in 0..depth {
                for column in (0..width).step_by(V::LANES) {
                    V::load_first(from.add(k * strides[0] + column), V::LANES.min(width - column))
                        .store(panel.add(k * stride + column));
                }
            }
            return;
        }
        for column in (0..width).step_by(V::LANES) {
            for k in (0..depth).step_by(V::LANES) {
                let count = V::LANES.min(depth - k);
                let mut square = [V::splat(0.0); 16];
                for lane in 0..V::LANES {
                    if column + lane < width {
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
