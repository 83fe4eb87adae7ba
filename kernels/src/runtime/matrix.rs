//! Views of slices as matrices. Every element of a view lies inside its slice.

use std::marker::PhantomData;

use super::buffer::{Buffer, FLOATS_PER_LINE};

/// A read-only view, either row-major or column-major.
#[derive(Clone, Copy)]
pub struct Matrix<'a> {
    data: &'a [f32],
    shape: [usize; 2],
    /// The floats from one row to the next, and from one column to the next. One of the two is 1.
    strides: [usize; 2],
}

impl<'a> Matrix<'a> {
    /// Views `data` as row-major, with rows `stride` floats apart.
    pub fn strided(data: &'a [f32], shape: [usize; 2], stride: usize) -> Self {
        assert_fits(data, shape, stride);
        Self { data, shape, strides: [stride, 1] }
    }

    /// Views all of `data` as row-major, with no gap between rows.
    pub fn new(data: &'a [f32], columns: usize) -> Self {
        Self::strided(data, [data.len() / columns, columns], columns)
    }

    /// Some consecutive rows of the matrix, which must be row-major.
    pub fn rows(self, rows: std::ops::Range<usize>) -> Self {
        assert!(self.is_row_major() && rows.end <= self.shape[0]);
        Self::strided(&self.data[rows.start * self.strides[0]..], [rows.len(), self.shape[1]], self.strides[0])
    }

    /// Some consecutive columns of the matrix.
    pub fn columns(self, columns: std::ops::Range<usize>) -> Self {
        assert!(!columns.is_empty() && columns.end <= self.shape[1]);
        Self { data: &self.data[columns.start * self.strides[1]..], shape: [self.shape[0], columns.len()], ..self }
    }

    pub fn transposed(self) -> Self {
        Self { data: self.data, shape: [self.shape[1], self.shape[0]], strides: [self.strides[1], self.strides[0]] }
    }

    pub fn shape(&self) -> [usize; 2] {
        self.shape
    }

    pub fn strides(&self) -> [usize; 2] {
        self.strides
    }

    pub fn is_row_major(&self) -> bool {
        self.strides[1] == 1
    }

    /// Whether the rows are aligned and padded as those of a [`ScratchMatrix`] are.
    pub fn is_cache_aligned(&self) -> bool {
        self.data.as_ptr().addr().is_multiple_of(4 * FLOATS_PER_LINE) && self.strides[0] == padded_stride(self.shape[1])
    }

    #[inline(always)]
    pub fn get(&self, row: usize, column: usize) -> f32 {
        self.data[row * self.strides[0] + column * self.strides[1]]
    }

    /// One row of the matrix, which must be row-major.
    #[inline(always)]
    pub fn row(&self, row: usize) -> &'a [f32] {
        &self.data[row * self.strides[0]..][..self.shape[1]]
    }

    #[inline(always)]
    pub fn pointer(&self, row: usize, column: usize) -> *const f32 {
        self.data.as_ptr().wrapping_add(row * self.strides[0] + column * self.strides[1])
    }
}

/// A writable view, which is always row-major.
pub struct MatrixMut<'a> {
    /// The first element. This is no slice, because the floats between two rows may belong to another view.
    start: *mut f32,
    shape: [usize; 2],
    stride: usize,
    borrowed: PhantomData<&'a mut [f32]>,
}

// SAFETY: a view is the only way to its elements while it lives, as a mutable slice is.
unsafe impl Send for MatrixMut<'_> {}

impl<'a> MatrixMut<'a> {
    pub fn new(data: &'a mut [f32], columns: usize) -> Self {
        let shape = [data.len() / columns, columns];
        Self::strided(data, shape, columns)
    }

    fn strided(data: &'a mut [f32], shape: [usize; 2], stride: usize) -> Self {
        assert_fits(data, shape, stride);
        Self { start: data.as_mut_ptr(), shape, stride, borrowed: PhantomData }
    }

    /// Cuts the matrix into strips of `width` columns. The last may be narrower.
    pub fn strips(&mut self, width: usize) -> impl Iterator<Item = MatrixMut<'_>> {
        let Self { start, shape: [rows, columns], stride, .. } = *self;
        (0..columns).step_by(width).map(move |first| MatrixMut {
            start: start.wrapping_add(first),
            shape: [rows, width.min(columns - first)],
            stride,
            borrowed: PhantomData,
        })
    }

    pub fn shape(&self) -> [usize; 2] {
        self.shape
    }

    pub fn stride(&self) -> usize {
        self.stride
    }

    #[inline(always)]
    pub fn row(&mut self, row: usize) -> &mut [f32] {
        assert!(row < self.shape[0]);
        // SAFETY: the row is one of this view's, and the view stays borrowed.
        unsafe { std::slice::from_raw_parts_mut(self.pointer(row, 0), self.shape[1]) }
    }

    #[inline(always)]
    pub fn pointer(&mut self, row: usize, column: usize) -> *mut f32 {
        self.start.wrapping_add(row * self.stride + column)
    }
}

fn assert_fits(data: &[f32], [rows, columns]: [usize; 2], stride: usize) {
    assert!(rows > 0 && (1..=stride).contains(&columns) && (rows - 1) * stride + columns <= data.len());
}

/// A matrix in reused memory, with its rows placed to suit the cache.
pub struct ScratchMatrix {
    buffer: Buffer,
    shape: [usize; 2],
    stride: usize,
}

impl ScratchMatrix {
    pub fn new(shape: [usize; 2]) -> Self {
        let stride = padded_stride(shape[1]);
        let buffer = Buffer::new(shape[0] * stride);
        assert_fits(&buffer, shape, stride);
        Self { buffer, shape, stride }
    }

    pub fn view(&self) -> Matrix<'_> {
        Matrix::strided(&self.buffer, self.shape, self.stride)
    }

    pub fn view_mut(&mut self) -> MatrixMut<'_> {
        MatrixMut::strided(&mut self.buffer, self.shape, self.stride)
    }
}

/// A row's stride is whole cache lines, but never a large power of two: such rows compete for the same few cache sets.
fn padded_stride(columns: usize) -> usize {
    let lines = columns.div_ceil(FLOATS_PER_LINE);
    FLOATS_PER_LINE * (lines + usize::from(lines.is_multiple_of(8)))
}
