//! Scratch memory that is reused from one update to the next, and so is neither zeroed nor cold.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

/// Floats in a cache line.
pub const LINE: usize = 16;
/// The most that one thread keeps for later.
const MAX_SPARE_FLOATS: usize = 16 << 20;

thread_local! {
    /// The most recently used last.
    static SPARE: RefCell<Vec<Vec<f32>>> = const { RefCell::new(Vec::new()) };
}

/// Floats that start on a cache line and hold whatever their last user left.
pub struct Buffer {
    memory: Vec<f32>,
    start: usize,
    length: usize,
}

impl Buffer {
    pub fn new(length: usize) -> Self {
        let needed = length + LINE;
        let reused = SPARE.with_borrow_mut(|spare| {
            let fitting = spare.iter().rposition(|memory| (needed..2 * needed).contains(&memory.len()));
            fitting.map(|index| spare.remove(index))
        });
        let memory = reused.unwrap_or_else(|| vec![0.0; needed]);
        Self { start: memory.as_ptr().align_offset(4 * LINE).min(LINE), memory, length }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // While the thread is ending there is nowhere to keep the memory, and it is freed.
        let _ = SPARE.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            spare.push(std::mem::take(&mut self.memory));
            while spare.len() > 256 || spare.iter().map(Vec::len).sum::<usize>() > MAX_SPARE_FLOATS {
                spare.remove(0);
            }
        });
    }
}

impl Deref for Buffer {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        &self.memory[self.start..self.start + self.length]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut self.memory[self.start..self.start + self.length]
    }
}
