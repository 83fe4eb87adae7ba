//! Four lanes in a plain array, which compilers turn into SSE2 or NEON.

use std::array::from_fn;

use super::Vector;

#[derive(Clone, Copy)]
pub struct Portable([f32; 4]);

impl Vector for Portable {
    const LANES: usize = 4;
    const TILE_WIDTH: usize = if cfg!(target_arch = "aarch64") { 4 } else { 2 };

    #[inline(always)]
    unsafe fn splat(value: f32) -> Self {
        Self([value; 4])
    }

    #[inline(always)]
    unsafe fn load(from: *const f32) -> Self {
        // SAFETY: the trait's contract; an array of f32 is aligned as one f32 is.
        Self(unsafe { from.cast::<[f32; 4]>().read() })
    }

    #[inline(always)]
    unsafe fn load_first(from: *const f32, count: usize) -> Self {
        // SAFETY: the trait's contract covers the first `count` lanes, and no others are read.
        Self(from_fn(|lane| if lane < count { unsafe { from.add(lane).read() } } else { 0.0 }))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut f32) {
        // SAFETY: as for `load`.
        unsafe { to.cast::<[f32; 4]>().write(self.0) }
    }

    #[inline(always)]
    unsafe fn store_first(self, to: *mut f32, count: usize) {
        // SAFETY: as for `load_first`.
        unsafe { to.copy_from_nonoverlapping(self.0.as_ptr(), count) }
    }

    #[inline(always)]
    unsafe fn add_product(self, a: Self, b: Self) -> Self {
        // Without a fused instruction, `mul_add` is a slow library call.
        let has_fma = cfg!(target_arch = "aarch64");
        Self(from_fn(|lane| {
            if has_fma { a.0[lane].mul_add(b.0[lane], self.0[lane]) } else { self.0[lane] + a.0[lane] * b.0[lane] }
        }))
    }

    #[inline(always)]
    unsafe fn zero_unless_positive(self, gate: Self) -> Self {
        Self(from_fn(|lane| if gate.0[lane] <= 0.0 { 0.0 } else { self.0[lane] }))
    }

    #[inline(always)]
    unsafe fn interleave(self, other: Self) -> [Self; 2] {
        let a = self.0;
        let b = other.0;
        [Self([a[0], b[0], a[1], b[1]]), Self([a[2], b[2], a[3], b[3]])]
    }

    #[inline(always)]
    unsafe fn unpack_bf16(self) -> [Self; 2] {
        [
            Self(self.0.map(|pair| f32::from_bits(pair.to_bits() << 16))),
            Self(self.0.map(|pair| f32::from_bits(pair.to_bits() & !0xffff))),
        ]
    }
}
