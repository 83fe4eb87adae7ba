//! The few vector operations that a matrix product needs, for each instruction set.

#[cfg(target_arch = "x86_64")]
pub mod avx2;
#[cfg(target_arch = "x86_64")]
pub mod avx512;
pub mod portable;

use super::buffer::FLOATS_PER_LINE;

/// A register of f32 lanes.
///
/// # Safety
///
/// Every method needs the type's instruction set to be present, and its pointer to be valid for
/// the lanes that it reads or writes.
pub trait Vector: Copy {
    const LANES: usize;
    /// The registers across one row of the microkernel's tile, chosen so that six rows leave a few registers spare.
    const TILE_WIDTH: usize;

    unsafe fn splat(value: f32) -> Self;
    unsafe fn load(from: *const f32) -> Self;
    /// Reads `count <= LANES` lanes and zeroes the rest.
    unsafe fn load_first(from: *const f32, count: usize) -> Self;
    unsafe fn store(self, to: *mut f32);
    /// Writes the first `count <= LANES` lanes.
    unsafe fn store_first(self, to: *mut f32, count: usize);
    /// Computes `self + a * b`.
    unsafe fn add_product(self, a: Self, b: Self) -> Self;
    /// Zeroes each lane where `gate <= 0`. A lane whose gate is NaN is kept.
    unsafe fn zero_unless_positive(self, gate: Self) -> Self;
    /// Takes the lanes of both vectors in turn, and returns the first and second halves of that sequence.
    unsafe fn interleave(self, other: Self) -> [Self; 2];
    /// Widens the two bf16 values in each lane to f32, and returns the low ones and then the high ones.
    unsafe fn unpack_bf16(self) -> [Self; 2];
}

/// Transposes the square that the first `V::LANES` vectors make, by interleaving its two halves log2(side) times.
///
/// # Safety
///
/// `V`'s instructions are present.
#[inline(always)]
pub unsafe fn transposed<V: Vector>(mut square: [V; 16]) -> [V; 16] {
    for _ in 0..V::LANES.ilog2() {
        let before = square;
        for pair in 0..V::LANES / 2 {
            // SAFETY: the caller's promise.
            [square[2 * pair], square[2 * pair + 1]] = unsafe { before[pair].interleave(before[pair + V::LANES / 2]) };
        }
    }
    square
}

/// Asks for the cache line at this address, which need not be valid, without waiting for it.
#[inline(always)]
pub fn prefetch(address: *const f32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 processor has it.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(address.cast())
    };
    let _ = address;
}

/// [`prefetch`] for so many `rows` of `width` floats, which lie `stride` floats apart.
#[inline(always)]
pub fn prefetch_rows(start: *const f32, stride: usize, [rows, width]: [usize; 2]) {
    for row in 0..rows {
        for column in (0..width).step_by(FLOATS_PER_LINE) {
            prefetch(start.wrapping_add(row * stride + column));
        }
    }
}

/// How the microkernel multiplies what is in the lanes.
pub trait MultiplyAdd<V> {
    /// Adds the products of `a` and `b` to `sum`.
    ///
    /// # Safety
    ///
    /// As for [`Vector`].
    unsafe fn accumulate(sum: V, a: V, b: V) -> V;
}

/// Each lane is one f32.
pub struct NativeF32;

impl<V: Vector> MultiplyAdd<V> for NativeF32 {
    #[inline(always)]
    unsafe fn accumulate(sum: V, a: V, b: V) -> V {
        // SAFETY: the caller's promise.
        unsafe { sum.add_product(a, b) }
    }
}

/// Each lane is two bf16 values, on a processor with no instruction for them.
pub struct EmulatedBf16;

impl<V: Vector> MultiplyAdd<V> for EmulatedBf16 {
    #[inline(always)]
    unsafe fn accumulate(sum: V, a: V, b: V) -> V {
        // SAFETY: the caller's promise.
        unsafe {
            let [a_low, a_high] = a.unpack_bf16();
            let [b_low, b_high] = b.unpack_bf16();
            sum.add_product(a_high, b_high).add_product(a_low, b_low)
        }
    }
}
