//! The few vector operations that a matrix product needs, for each instruction set.

#[cfg(target_arch = "x86_64")]
pub mod avx2;
#[cfg(target_arch = "x86_64")]
pub mod avx512;
pub mod portable;

/// A register of f32 lanes.
///
/// # Safety
///
/// Every method needs the type's instruction set to be present, and its pointer to be valid for
/// the lanes that it reads or writes.
pub trait Vector: Copy {
    const LANES: usize;
    /// Registers across a tile, chosen so that six rows of them leave a few spare.
    const TILE_WIDTH: usize;

    unsafe fn splat(value: f32) -> Self;
    unsafe fn load(from: *const f32) -> Self;
    /// Reads `count <= LANES` lanes and zeroes the rest.
    unsafe fn load_first(from: *const f32, count: usize) -> Self;
    unsafe fn store(self, to: *mut f32);
    unsafe fn store_first(self, to: *mut f32, count: usize);
    /// `self + a * b`.
    unsafe fn add_product(self, a: Self, b: Self) -> Self;
    /// 0 wherever `gate <= 0`. NaN passes.
    unsafe fn gated(self, gate: Self) -> Self;
    /// The lanes of both, taken in turn: the first half of that sequence, and the second.
    unsafe fn interleave(self, other: Self) -> [Self; 2];
    /// The two bf16 values in each lane: the low one, and the high one.
    unsafe fn halves(self) -> [Self; 2];
}

/// Of the first `V::LANES` vectors. Interleaving the two halves of a square log2(side) times transposes it.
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

/// How a tile multiplies what is in the lanes.
pub trait Multiply<V> {
    /// # Safety
    ///
    /// As for [`Vector`].
    unsafe fn accumulate(sum: V, a: V, b: V) -> V;
}

/// Each lane is one f32.
pub struct Singles;

impl<V: Vector> Multiply<V> for Singles {
    #[inline(always)]
    unsafe fn accumulate(sum: V, a: V, b: V) -> V {
        // SAFETY: the caller's promise.
        unsafe { sum.add_product(a, b) }
    }
}

/// Each lane is two bf16 values, on a processor with no instruction for them.
pub struct EmulatedPairs;

impl<V: Vector> Multiply<V> for EmulatedPairs {
    #[inline(always)]
    unsafe fn accumulate(sum: V, a: V, b: V) -> V {
        // SAFETY: the caller's promise.
        unsafe {
            let [a_low, a_high] = a.halves();
            let [b_low, b_high] = b.halves();
            sum.add_product(a_high, b_high).add_product(a_low, b_low)
        }
    }
}
