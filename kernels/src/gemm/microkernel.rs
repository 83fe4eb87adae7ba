//! The innermost loop of a matrix product: a tile of the result, held in registers.

use super::left::LeftFactor;
use crate::runtime::matrix::Matrix;
use crate::runtime::simd::{MultiplyAdd, Vector, prefetch};

/// The computation of one tile of the result, given by where its operands lie. Strides are in floats.
#[derive(Clone, Copy)]
pub struct MicroKernel<Left> {
    /// The whole left factor, and the row and the depth at which the tile's part of it starts.
    pub left: Left,
    pub first_row: usize,
    pub first_k: usize,
    /// The right factor, [depth, `columns` rounded up to whole vectors].
    pub right: RowPointer,
    pub depth: usize,
    /// The tile of the result, [rows, columns].
    pub result: *mut f32,
    pub result_stride: usize,
    pub columns: usize,
    /// What the sums start from, [rows, columns]. Without it they start from zero.
    pub initial: Option<RowPointer>,
    pub epilogue: Epilogue<RowPointer>,
    /// Rows of which the first cache line will soon be needed. One is prefetched with each step in depth.
    pub upcoming: Option<RowPointer>,
}

/// A pointer to the first of some rows that lie `stride` floats apart.
#[derive(Clone, Copy)]
pub struct RowPointer {
    pub start: *const f32,
    pub stride: usize,
}

impl RowPointer {
    /// Points at an element of a row-major matrix.
    #[inline(always)]
    pub fn at(matrix: Matrix<'_>, row: usize, column: usize) -> Self {
        Self { start: matrix.pointer(row, column), stride: matrix.strides()[0] }
    }
}

/// What is done to each sum before it is stored.
#[derive(Clone, Copy)]
pub enum Epilogue<Gate> {
    Identity,
    Relu,
    /// Zeroes the sum where this matrix, the gate, is not positive: the backward pass of a ReLU with that output.
    ReluBackward(Gate),
}

impl<Left: LeftFactor> MicroKernel<Left> {
    /// Computes a tile of `ROWS` rows.
    ///
    /// # Safety
    ///
    /// `V`'s and `M`'s instructions are present, `columns` is 1 to `TILE_WIDTH` vectors, and each
    /// pointer is valid for the shape given with its field.
    #[inline(always)]
    pub unsafe fn run<V: Vector, M: MultiplyAdd<V>, const ROWS: usize>(&self) {
        // SAFETY: the caller's promise, with the width that `columns` needs.
        unsafe {
            match self.columns.div_ceil(V::LANES) {
                1 => self.run_with_width::<V, M, ROWS, 1>(),
                3 if V::TILE_WIDTH > 2 => self.run_with_width::<V, M, ROWS, 3>(),
                4 if V::TILE_WIDTH > 2 => self.run_with_width::<V, M, ROWS, 4>(),
                _ => self.run_with_width::<V, M, ROWS, 2>(),
            }
        }
    }

    /// # Safety
    ///
    /// As for [`Self::run`], and `columns` rounds up to `WIDTH` vectors.
    #[inline(always)]
    #[allow(clippy::needless_range_loop, reason = "the loops unroll, and their indices name registers")]
    unsafe fn run_with_width<V: Vector, M: MultiplyAdd<V>, const ROWS: usize, const WIDTH: usize>(&self) {
        let last_lanes = self.columns - (WIDTH - 1) * V::LANES;
        // SAFETY: every access is inside the shapes that the caller promised. Of a matrix that is
        // `columns` wide, only `last_lanes` lanes of the last vector are touched.
        unsafe {
            let mut sums = [[V::splat(0.0); WIDTH]; ROWS];
            if let Some(RowPointer { start, stride }) = self.initial {
                for row in 0..ROWS {
                    sums[row] = load_row(start.add(row * stride), last_lanes);
                }
            }

            let left_rows: [_; ROWS] = std::array::from_fn(|row| self.left.row_start(self.first_row + row));
            let steps = 0..self.depth;
            if let Some(RowPointer { start, stride }) = self.upcoming {
                for step in steps {
                    prefetch(start.wrapping_add(step * stride));
                    self.accumulate::<V, M, ROWS, WIDTH>(&mut sums, left_rows, step);
                }
            } else {
                for step in steps {
                    self.accumulate::<V, M, ROWS, WIDTH>(&mut sums, left_rows, step);
                }
            }

            for row in 0..ROWS {
                let gates = match self.epilogue {
                    Epilogue::Identity => [V::splat(1.0); WIDTH],
                    Epilogue::Relu => sums[row],
                    Epilogue::ReluBackward(gate) => load_row(gate.start.add(row * gate.stride), last_lanes),
                };
                for column in 0..WIDTH {
                    let to = self.result.add(row * self.result_stride + column * V::LANES);
                    let value = sums[row][column].zero_unless_positive(gates[column]);
                    if column + 1 < WIDTH || last_lanes == V::LANES {
                        value.store(to)
                    } else {
                        value.store_first(to, last_lanes)
                    }
                }
            }
        }
    }

    /// Adds the products of one step in depth to the `sums`.
    ///
    /// # Safety
    ///
    /// As for [`Self::run_with_width`], and `step` is below the depth.
    #[inline(always)]
    #[allow(clippy::needless_range_loop, reason = "the loops unroll, and their indices name registers")]
    unsafe fn accumulate<V: Vector, M: MultiplyAdd<V>, const ROWS: usize, const WIDTH: usize>(
        &self,
        sums: &mut [[V; WIDTH]; ROWS],
        left_rows: [*const f32; ROWS],
        step: usize,
    ) {
        // SAFETY: the caller's promise.
        unsafe {
            let left_offset = self.left.depth_offset(self.first_k + step);
            let right = self.right.start.add(step * self.right.stride);
            let mut right_row = [V::splat(0.0); WIDTH];
            for column in 0..WIDTH {
                right_row[column] = V::load(right.add(column * V::LANES));
            }
            for row in 0..ROWS {
                let left_value = V::splat(left_rows[row].add(left_offset).read());
                for column in 0..WIDTH {
                    sums[row][column] = M::accumulate(sums[row][column], left_value, right_row[column]);
                }
            }
        }
    }
}

/// # Safety
///
/// `from` is valid for `WIDTH - 1` vectors and `last_lanes` more floats.
#[inline(always)]
unsafe fn load_row<V: Vector, const WIDTH: usize>(from: *const f32, last_lanes: usize) -> [V; WIDTH] {
    // SAFETY: the caller's promise.
    unsafe {
        let mut row = [V::load_first(from.add((WIDTH - 1) * V::LANES), last_lanes); WIDTH];
        for (column, vector) in row[..WIDTH - 1].iter_mut().enumerate() {
            *vector = V::load(from.add(column * V::LANES));
        }
        row
    }
}
