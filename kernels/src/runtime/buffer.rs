//! Memory that is reused from one update to the next, and so is neither zeroed nor cold.

use std::cell::RefCell;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};

use burn_std::{AccessError, AccessPolicy, AllocationController, AllocationProperty, Bytes};

/// Floats in a cache line.
pub const LINE: usize = 16;
/// The most that one thread keeps for later.
const MAX_SPARE_LINES: usize = 4 << 20;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([f32; LINE]);

#[derive(Default)]
struct Spare {
    /// By size class, the most recently used last.
    classes: Vec<Vec<Vec<Line>>>,
    lines: usize,
}

thread_local! {
    static SPARE: RefCell<Spare> = RefCell::default();
}

/// Sizes are rounded up to one of four classes for each power of two. Gives the class and its size.
fn size_class(lines: usize) -> (usize, usize) {
    let shift = lines.max(4).ilog2() - 2;
    let steps = lines.div_ceil(1 << shift);
    (4 * shift as usize + steps, steps << shift)
}

/// Floats that start on a cache line and hold whatever their last user left.
pub struct Buffer {
    memory: Vec<Line>,
    length: usize,
}

impl Buffer {
    pub fn new(length: usize) -> Self {
        let (class, lines) = size_class(length.div_ceil(LINE));
        let reused =
            SPARE.with_borrow_mut(|spare| spare.classes.get_mut(class)?.pop().inspect(|_| spare.lines -= lines));
        Self { memory: reused.unwrap_or_else(|| vec![Line([0.0; LINE]); lines]), length }
    }

    pub fn copy_of(values: &[f32]) -> Self {
        let mut copy = Self::new(values.len());
        copy.copy_from_slice(values);
        copy
    }

    pub fn truncate(&mut self, length: usize) {
        self.length = self.length.min(length);
    }

    /// Storage for a tensor, which hands the memory back here when it is dropped.
    pub fn into_bytes(self) -> Bytes {
        let bytes = size_of_val(&*self);
        // SAFETY: every float of a buffer is initialized, and `memory` gives exactly these bytes.
        unsafe { Bytes::from_controller(Box::new(self), bytes) }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // While the thread is ending there is nowhere to keep the memory, and it is freed.
        let _ = SPARE.try_with(|spare| {
            let spare = &mut *spare.borrow_mut();
            let (class, lines) = size_class(self.memory.len());
            if lines > 0 && spare.lines + lines <= MAX_SPARE_LINES {
                spare.classes.resize(spare.classes.len().max(class + 1), Vec::new());
                spare.classes[class].push(std::mem::take(&mut self.memory));
                spare.lines += lines;
            }
        });
    }
}

impl Deref for Buffer {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        // SAFETY: lines are floats with no padding, and there are at least `length` of those.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.length) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [f32] {
        // SAFETY: as for `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.memory.as_mut_ptr().cast(), self.length) }
    }
}

impl AllocationController for Buffer {
    fn alloc_align(&self) -> usize {
        // burn's copies of a tensor keep its alignment, and its allocator allows at most this.
        align_of::<u128>()
    }

    fn property(&self) -> AllocationProperty {
        AllocationProperty::Native
    }

    fn memory(&self, _: AccessPolicy) -> Result<&[MaybeUninit<u8>], AccessError> {
        // SAFETY: these are the bytes of the floats, and are only read.
        Ok(unsafe { std::slice::from_raw_parts(self.as_ptr().cast(), size_of_val(&**self)) })
    }

    unsafe fn memory_mut(&mut self, _: AccessPolicy) -> Result<&mut [MaybeUninit<u8>], AccessError> {
        // SAFETY: these are the bytes of the floats, and the caller leaves them initialized.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.as_mut_ptr().cast(), size_of_val(&**self)) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_class_is_big_enough_and_has_one_size() {
        let mut sizes = std::collections::HashMap::new();
        for lines in 0..5000 {
            let (class, size) = size_class(lines);
            assert!((lines..=lines + lines / 4).contains(&size) && size_class(size) == (class, size), "{lines}");
            assert_eq!(*sizes.entry(class).or_insert(size), size);
        }
    }

    #[test]
    fn memory_comes_back_from_a_dropped_tensor() {
        let buffer = Buffer::copy_of(&[1.5; 1000]);
        let address = buffer.as_ptr();
        let bytes = buffer.into_bytes();
        assert_eq!(bytemuck::cast_slice::<u8, f32>(&bytes.clone()), [1.5; 1000]);
        drop(bytes);
        assert_eq!(Buffer::new(990).as_ptr(), address);
    }
}
