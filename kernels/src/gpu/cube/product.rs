//! One matrix product for each member of an ensemble, in a single launch and in plain f32.
//!
//! Its operands are read and written where they lie, so a layer's weights and their gradient never leave their block.

use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::{THREADS, buffer, cubes_for, threads};

/// A cube computes a square tile of the result with this side, and each of its threads a square of `SHARE`.
const TILE: usize = 32;
const SHARE: usize = 4;
/// The threads along each side of a tile.
const SIDE: usize = TILE / SHARE;
/// The factors come into shared memory in slabs of this depth.
const SLAB: usize = 16;

/// A matrix for each member, somewhere in a tensor's memory.
#[derive(Clone, Copy)]
pub struct Matrices<'a> {
    tensor: &'a CubeTensor,
    offset: usize,
    /// The floats from one member to the next, from one row to the next and from one column to the next.
    strides: [usize; 3],
}

impl<'a> Matrices<'a> {
    /// Views a `tensor` [1 or M, rows, columns]. A single matrix serves all members.
    pub fn of(tensor: &'a CubeTensor) -> Self {
        let strides = tensor.meta.strides();
        let member_stride = if tensor.meta.shape()[0] == 1 { 0 } else { strides[0] };
        Self { tensor, offset: 0, strides: [member_stride, strides[1], strides[2]] }
    }

    /// Views the row-major matrices that start at `offset` in each row of a row-major `block` [M, size].
    pub fn in_block(block: &'a CubeTensor, offset: usize, columns: usize) -> Self {
        Self { tensor: block, offset, strides: [block.meta.shape()[1], columns, 1] }
    }

    pub fn transposed(self) -> Self {
        let [member, row, column] = self.strides;
        Self { strides: [member, column, row], ..self }
    }

    /// Repeats the first row for all.
    pub fn first_row(self) -> Self {
        let [member, _, column] = self.strides;
        Self { strides: [member, 0, column], ..self }
    }

    fn place(&self) -> PlaceLaunch {
        PlaceLaunch::new(self.offset, self.strides[0], self.strides[1], self.strides[2])
    }
}

/// What is done to the sums before they are stored.
#[derive(Clone, Copy)]
pub enum Epilogue<'a> {
    Identity,
    Add(Matrices<'a>),
    AddAndRelu(Matrices<'a>),
    /// Zeroes each sum where this output of a ReLU is not positive.
    ReluBackward(Matrices<'a>),
    /// The result has one more row, which holds the sums of the right factor's columns: a bias's gradient.
    ColumnSums,
}

const IDENTITY: u32 = 0;
const ADD: u32 = 1;
const ADD_AND_RELU: u32 = 2;
const RELU_BACKWARD: u32 = 3;

/// Overwrites `result` [members, rows, columns] with `left` [rows, depth] times `right` [depth, columns].
pub fn multiply(
    [members, rows, depth, columns]: [usize; 4],
    left: Matrices<'_>,
    right: Matrices<'_>,
    epilogue: Epilogue<'_>,
    result: Matrices<'_>,
) {
    // The epilogue is chosen at run time, so that one compiled kernel serves every product.
    let (code, extra) = match epilogue {
        Epilogue::Identity | Epilogue::ColumnSums => (IDENTITY, right),
        Epilogue::Add(bias) => (ADD, bias),
        Epilogue::AddAndRelu(bias) => (ADD_AND_RELU, bias),
        Epilogue::ReluBackward(gate) => (RELU_BACKWARD, gate),
    };
    let result_rows = rows + usize::from(matches!(epilogue, Epilogue::ColumnSums));
    let tiles = members * result_rows.div_ceil(TILE) * columns.div_ceil(TILE);
    let client = &result.tensor.client;
    product_kernel::launch(
        client,
        cubes_for(client, tiles * THREADS),
        threads(),
        buffer(left.tensor),
        buffer(right.tensor),
        buffer(extra.tensor),
        buffer(result.tensor),
        PlacesLaunch::new(left.place(), right.place(), extra.place(), result.place()),
        SizesLaunch::new(members, rows, result_rows, depth, columns),
        code,
    );
}

#[derive(CubeLaunch, CubeType)]
struct Place {
    offset: usize,
    member_stride: usize,
    row_stride: usize,
    column_stride: usize,
}

#[derive(CubeLaunch, CubeType)]
struct Places {
    left: Place,
    right: Place,
    extra: Place,
    result: Place,
}

#[derive(CubeLaunch, CubeType)]
struct Sizes {
    members: usize,
    /// The left factor's rows after these are taken to be all ones.
    left_rows: usize,
    rows: usize,
    depth: usize,
    columns: usize,
}

#[cube]
fn index(place: &Place, member: usize, row: usize, column: usize) -> usize {
    place.offset + member * place.member_stride + row * place.row_stride + column * place.column_stride
}

#[cube(launch)]
fn product_kernel(
    left: &[f32],
    right: &[f32],
    extra: &[f32],
    result: &mut [f32],
    places: &Places,
    sizes: &Sizes,
    epilogue: u32,
) {
    let row_tiles = sizes.rows.div_ceil(TILE);
    let column_tiles = sizes.columns.div_ceil(TILE);
    let member = CUBE_POS / (row_tiles * column_tiles);
    if member >= sizes.members {
        terminate!();
    }
    let first_row = CUBE_POS / column_tiles % row_tiles * TILE;
    let first_column = CUBE_POS % column_tiles * TILE;
    let thread = UNIT_POS as usize;
    // A thread's rows and columns lie `SIDE` apart, so that neighboring threads touch neighboring floats.
    let own_row = thread / SIDE;
    let own_column = thread % SIDE;

    let mut left_slab = Shared::<[f32]>::new_slice(SLAB * TILE);
    let mut right_slab = Shared::<[f32]>::new_slice(SLAB * TILE);
    let mut sums = Array::<f32>::new(SHARE * SHARE);
    #[unroll]
    for element in 0..SHARE * SHARE {
        sums[element] = 0.0;
    }

    for slab in 0..sizes.depth.div_ceil(SLAB) {
        for part in 0..SLAB * TILE / THREADS {
            let element = part * THREADS + thread;
            let k = slab * SLAB + element / TILE;
            let row = first_row + element % TILE;
            let column = first_column + element % TILE;
            let mut left_value = 0f32;
            let mut right_value = 0f32;
            if k < sizes.depth {
                left_value = 1f32;
                if row < sizes.left_rows {
                    left_value = left[index(&places.left, member, row, k)];
                }
                if column < sizes.columns {
                    right_value = right[index(&places.right, member, k, column)];
                }
            }
            left_slab[element] = left_value;
            right_slab[element] = right_value;
        }
        sync_cube();
        for k in 0..SLAB {
            #[unroll]
            for row in 0..SHARE {
                let left_value = left_slab[k * TILE + row * SIDE + own_row];
                #[unroll]
                for column in 0..SHARE {
                    sums[row * SHARE + column] += left_value * right_slab[k * TILE + column * SIDE + own_column];
                }
            }
        }
        sync_cube();
    }

    #[unroll]
    for element in 0..SHARE * SHARE {
        let row = first_row + element / SHARE * SIDE + own_row;
        let column = first_column + element % SHARE * SIDE + own_column;
        if row < sizes.rows && column < sizes.columns {
            let mut value = sums[element];
            if epilogue != IDENTITY {
                value = finish(value, extra[index(&places.extra, member, row, column)], epilogue);
            }
            result[index(&places.result, member, row, column)] = value;
        }
    }
}

/// A NaN passes through the ReLU, so that a run that has diverged is noticed.
#[cube]
fn finish(sum: f32, extra: f32, epilogue: u32) -> f32 {
    let value = select(epilogue == RELU_BACKWARD, sum, sum + extra);
    let gate = select(epilogue == RELU_BACKWARD, extra, value);
    select(epilogue != ADD && gate <= 0.0, 0f32, value)
}
