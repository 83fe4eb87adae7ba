//! Memory that is reused from one update to the next, and so is neither zeroed nor cold.

use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, PoisonError};

use burn_std::{AccessError, AccessPolicy, AllocationController, AllocationProperty, Bytes};

/// The number of floats in a cache line.
pub const FLOATS_PER_LINE: usize = 16;
/// The most cache lines that one thread keeps for reuse.
const MAX_POOLED_LINES: usize = 4 << 20;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct CacheLine([f32; FLOATS_PER_LINE]);

/// The memory of the dropped buffers that one thread made. It comes back from whichever thread drops them, or else one
/// thread's pool would grow while another kept allocating.
#[derive(Default)]
struct Pool {
    /// The free allocations of each size class, with the most recently used last.
    free_lists: Vec<Vec<Vec<CacheLine>>>,
    /// The cache lines in all the free lists.
    lines: usize,
}

impl Pool {
    fn take(&mut self, class: SizeClass) -> Option<Vec<CacheLine>> {
        let memory = self.free_lists.get_mut(class.index)?.pop()?;
        self.lines -= class.lines;
        Some(memory)
    }

    /// Keeps `memory` for reuse, or frees it if the pool is full.
    fn put(&mut self, memory: Vec<CacheLine>) {
        let class = size_class(memory.len());
        if class.lines == 0 || self.lines + class.lines > MAX_POOLED_LINES {
            return;
        }
        if self.free_lists.len() <= class.index {
            self.free_lists.resize(class.index + 1, Vec::new());
        }
        self.free_lists[class.index].push(memory);
        self.lines += class.lines;
    }
}

thread_local! {
    static POOL: Arc<Mutex<Pool>> = Arc::default();
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct SizeClass {
    index: usize,
    /// The size of every allocation in the class.
    lines: usize,
}

/// Rounds a size up to one of four classes for each power of two.
fn size_class(lines: usize) -> SizeClass {
    let shift = lines.max(4).ilog2() - 2;
    let steps = lines.div_ceil(1 << shift);
    SizeClass { index: 4 * shift as usize + steps, lines: steps << shift }
}

/// Floats that start on a cache line and hold whatever their last user left.
pub struct Buffer {
    memory: Vec<CacheLine>,
    length: usize,
    pool: Arc<Mutex<Pool>>,
}

impl Buffer {
    pub fn new(length: usize) -> Self {
        let class = size_class(length.div_ceil(FLOATS_PER_LINE));
        let pool = POOL.with(Arc::clone);
        let reused = pool.lock().unwrap_or_else(PoisonError::into_inner).take(class);
        let memory = reused.unwrap_or_else(|| vec![CacheLine([0.0; FLOATS_PER_LINE]); class.lines]);
        Self { memory, length, pool }
    }

    pub fn copy_of(values: &[f32]) -> Self {
        let mut copy = Self::new(values.len());
        copy.copy_from_slice(values);
        copy
    }

    /// Makes the buffer a tensor's storage. The memory returns to the pool when the tensor is dropped.
    pub fn into_bytes(self) -> Bytes {
        let bytes = size_of_val(&*self);
        // SAFETY: every float of a buffer is initialized, and `memory` gives exactly these bytes.
        unsafe { Bytes::from_controller(Box::new(self), bytes) }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.lock().unwrap_or_else(PoisonError::into_inner).put(std::mem::take(&mut self.memory));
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
            let class = size_class(lines);
            assert!((lines..=lines + lines / 4).contains(&class.lines), "{lines}");
            assert_eq!(size_class(class.lines), class, "{lines}");
            assert_eq!(*sizes.entry(class.index).or_insert(class.lines), class.lines);
        }
    }

    #[test]
    fn memory_comes_back_from_a_tensor_that_any_thread_drops() {
        let buffer = Buffer::copy_of(&[1.5; 1000]);
        let address = buffer.as_ptr();
        let bytes = buffer.into_bytes();
        assert_eq!(bytemuck::cast_slice::<u8, f32>(&bytes.clone()), [1.5; 1000]);
        std::thread::spawn(|| drop(bytes)).join().unwrap();
        assert_eq!(Buffer::new(990).as_ptr(), address);
    }
}
