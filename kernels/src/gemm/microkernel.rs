//! The innermost loop of a matrix product: a tile of the result, held in registers.

use crate::runtime::simd::{Multiply, Vector};

/// Where a tile's operands lie. Strides are in floats.
#[derive(Clone, Copy)]
pub struct Tile {
    /// [rows, depth].
    pub left: *const f32,
    pub left_strides: [usize; 2],
    /// [depth, whole vectors].
    pub right: *const f32,
    pub right_stride: usize,
    pub depth: usize,
    /// [rows, columns].
    pub result: *mut f32,
    pub result_stride: usize,
    pub columns: usize,
    /// What the sums start from, [rows, columns], and its stride. Without it, zero.
    pub start: Option<(*const f32, usize)>,
    pub finish: Finish<(*const f32, usize)>,
}

/// What is done to each sum before it is stored.
#[derive(Clone, Copy)]
pub enum Finish<Gate> {
    Nothing,
    Relu,
    /// Zero it where this matrix is not positive: the backward pass of a ReLU with that output.
    Gate(Gate),
}

impl Tile {
    /// Computes a tile of `ROWS` rows.
    ///
    /// # Safety
    ///
    /// `V`'s and `M`'s instructions are present, `columns` is 1 to `TILE_WIDTH` vectors, and each
    /// pointer is valid for the shape given with its field.
    #[inline(always)]
    pub unsafe fn run<V: Vector, M: Multiply<V>, const ROWS: usize>(&self) {
        // SAFETY: the caller's promise, with the width that `columns` needs.
        unsafe {
            match self.columns.div_ceil(V::LANES) {
                1 => self.run_as::<V, M, ROWS, 1>(),
                3 if V::TILE_WIDTH > 2 => self.run_as::<V, M, ROWS, 3>(),
                4 if V::TILE_WIDTH > 2 => self.run_as::<V, M, ROWS, 4>(),
                _ => self.run_as::<V, M, ROWS, 2>(),
            }
        }
    }

    #[inline(always)]
    #[allow(clippy::needless_range_loop, reason = "the loops unroll, and their indices name registers")]
    unsafe fn run_as<V: Vector, M: Multiply<V>, const ROWS: usize, const WIDTH: usize>(&self) {
        let last_lanes = self.columns - (WIDTH - 1) * V::LANES;
        // SAFETY: every access is inside the shapes that the caller promised. Of a matrix that is
        // `columns` wide, only `last_lanes` lanes of the last vector are touched.
        unsafe {
            let mut sums = [[V::splat(0.0); WIDTH]; ROWS];
            if let Some((start, stride)) = self.start {
                for row in 0..ROWS {
                    sums[row] = load_row(start.add(row * stride), last_lanes);
                }
            }

            let mut left = self.left;
            let mut right = self.right;
            for _ in 0..self.depth {
                let mut factors = [V::splat(0.0); WIDTH];
                for column in 0..WIDTH {
                    factors[column] = V::load(right.add(column * V::LANES));
                }
                for row in 0..ROWS {
                    let factor = V::splat(left.add(row * self.left_strides[0]).read());
                    for column in 0..WIDTH {
                        sums[row][column] = M::accumulate(sums[row][column], factor, factors[column]);
                    }
                }
                left = left.wrapping_add(self.left_strides[1]);
                right = right.wrapping_add(self.right_stride);
            }

            for row in 0..ROWS {
                let gates = match self.finish {
                    Finish::Nothing => [V::splat(1.0); WIDTH],
                    Finish::Relu => sums[row],
                    Finish::Gate((gate, stride)) => load_row(gate.add(row * stride), last_lanes),
                };
                for column in 0..WIDTH {
                    let to = self.result.add(row * self.result_stride + column * V::LANES);
                    let value = sums[row][column].gated(gates[column]);
                    if column + 1 < WIDTH || last_lanes == V::LANES {
                        value.store(to)
                    } else {
                        value.store_first(to, last_lanes)
                    }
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
