//! The left factor of a product. The microkernel reads it one float at a time, so it can lie anyhow and is never copied.

use std::ops::Range;

use crate::runtime::buffer::FLOATS_PER_LINE;
use crate::runtime::matrix::Matrix;
use crate::runtime::simd::prefetch_rows;

/// A matrix whose element (row, k) lies `depth_offset(k)` floats after `row_start(row)`.
///
/// # Safety
///
/// That holds for every element inside `shape`.
pub unsafe trait LeftFactor: Copy {
    fn shape(&self) -> [usize; 2];
    fn row_start(&self, row: usize) -> *const f32;

    /// # Safety
    ///
    /// `k` is below the depth.
    unsafe fn depth_offset(&self, k: usize) -> usize;

    /// A hint that these `depths` of so many `rows` will be read next. Prefetching patches gains nothing, so
    /// only a plain matrix takes it.
    #[inline(always)]
    fn prefetch(&self, _first_row: usize, _rows: usize, _depths: Range<usize>) {}
}

// SAFETY: every element of a view lies inside its slice.
unsafe impl LeftFactor for Matrix<'_> {
    fn shape(&self) -> [usize; 2] {
        Matrix::shape(self)
    }

    #[inline(always)]
    fn row_start(&self, row: usize) -> *const f32 {
        self.pointer(row, 0)
    }

    #[inline(always)]
    unsafe fn depth_offset(&self, k: usize) -> usize {
        k * self.strides()[1]
    }

    #[inline(always)]
    fn prefetch(&self, first_row: usize, rows: usize, depths: Range<usize>) {
        let [row_stride, depth_stride] = self.strides();
        if self.is_row_major() {
            return prefetch_rows(self.pointer(first_row, depths.start), row_stride, [rows, depths.len()]);
        }
        // A cache line holds several tiles' rows, so it is asked for only when they are about to enter it.
        let next_line = first_row.next_multiple_of(FLOATS_PER_LINE);
        if next_line < first_row + rows {
            prefetch_rows(self.pointer(next_line + FLOATS_PER_LINE - 1, depths.start), depth_stride, [depths.len(), 1]);
        }
    }
}

/// The matrix whose element (row, k) is `data[row_offsets[row] + depth_offsets[k]]`, such as the patches of images.
#[derive(Clone, Copy)]
pub struct Indexed<'a> {
    data: &'a [f32],
    row_offsets: &'a [usize],
    depth_offsets: &'a [usize],
}

impl<'a> Indexed<'a> {
    pub fn new(data: &'a [f32], row_offsets: &'a [usize], depth_offsets: &'a [usize]) -> Self {
        let furthest = row_offsets.iter().max().zip(depth_offsets.iter().max());
        assert!(furthest.is_some_and(|(row, depth)| row.saturating_add(*depth) < data.len()));
        Self { data, row_offsets, depth_offsets }
    }

    pub fn transposed(self) -> Self {
        Self { row_offsets: self.depth_offsets, depth_offsets: self.row_offsets, ..self }
    }
}

// SAFETY: `new` has checked the furthest element.
unsafe impl LeftFactor for Indexed<'_> {
    fn shape(&self) -> [usize; 2] {
        [self.row_offsets.len(), self.depth_offsets.len()]
    }

    #[inline(always)]
    fn row_start(&self, row: usize) -> *const f32 {
        self.data.as_ptr().wrapping_add(self.row_offsets[row])
    }

    #[inline(always)]
    unsafe fn depth_offset(&self, k: usize) -> usize {
        // SAFETY: the caller's promise.
        unsafe { *self.depth_offsets.get_unchecked(k) }
    }
}
