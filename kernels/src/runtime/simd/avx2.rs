//! Eight lanes, with AVX2 and FMA.
#![allow(unsafe_op_in_unsafe_fn, reason = "each body is intrinsics whose safety is the trait's contract")]

use std::arch::x86_64::*;

use super::Vector;

/// # Safety
///
/// AVX2 is present.
#[inline(always)]
unsafe fn first_lanes_mask(count: usize) -> __m256i {
    _mm256_cmpgt_epi32(_mm256_set1_epi32(count as i32), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7))
}

impl Vector for __m256 {
    const LANES: usize = 8;
    const TILE_WIDTH: usize = 2;

    #[inline(always)]
    unsafe fn splat(value: f32) -> Self {
        _mm256_set1_ps(value)
    }

    #[inline(always)]
    unsafe fn load(from: *const f32) -> Self {
        _mm256_loadu_ps(from)
    }

    #[inline(always)]
    unsafe fn load_first(from: *const f32, count: usize) -> Self {
        _mm256_maskload_ps(from, first_lanes_mask(count))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut f32) {
        _mm256_storeu_ps(to, self)
    }

    #[inline(always)]
    unsafe fn store_first(self, to: *mut f32, count: usize) {
        _mm256_maskstore_ps(to, first_lanes_mask(count), self)
    }

    #[inline(always)]
    unsafe fn add_product(self, a: Self, b: Self) -> Self {
        _mm256_fmadd_ps(a, b, self)
    }

    #[inline(always)]
    unsafe fn zero_unless_positive(self, gate: Self) -> Self {
        _mm256_and_ps(self, _mm256_cmp_ps::<_CMP_NLE_UQ>(gate, _mm256_setzero_ps()))
    }

    #[inline(always)]
    unsafe fn interleave(self, other: Self) -> [Self; 2] {
        let low = _mm256_unpacklo_ps(self, other);
        let high = _mm256_unpackhi_ps(self, other);
        [_mm256_permute2f128_ps::<0x20>(low, high), _mm256_permute2f128_ps::<0x31>(low, high)]
    }

    #[inline(always)]
    unsafe fn unpack_bf16(self) -> [Self; 2] {
        let bits = _mm256_castps_si256(self);
        [
            _mm256_castsi256_ps(_mm256_slli_epi32::<16>(bits)),
            _mm256_castsi256_ps(_mm256_and_si256(bits, _mm256_set1_epi32(!0xffff))),
        ]
    }
}
