//! Sixteen lanes, with AVX-512F and its bf16 extension.
#![allow(unsafe_op_in_unsafe_fn, reason = "each body is intrinsics whose safety is the trait's contract")]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{MultiplyAdd, Vector};

#[inline(always)]
fn first_lanes_mask(count: usize) -> __mmask16 {
    ((1u32 << count) - 1) as __mmask16
}

impl Vector for __m512 {
    const LANES: usize = 16;
    const TILE_WIDTH: usize = 4;

    #[inline(always)]
    unsafe fn splat(value: f32) -> Self {
        _mm512_set1_ps(value)
    }

    #[inline(always)]
    unsafe fn load(from: *const f32) -> Self {
        _mm512_loadu_ps(from)
    }

    #[inline(always)]
    unsafe fn load_first(from: *const f32, count: usize) -> Self {
        _mm512_maskz_loadu_ps(first_lanes_mask(count), from)
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut f32) {
        _mm512_storeu_ps(to, self)
    }

    #[inline(always)]
    unsafe fn store_first(self, to: *mut f32, count: usize) {
        _mm512_mask_storeu_ps(to, first_lanes_mask(count), self)
    }

    #[inline(always)]
    unsafe fn add_product(self, a: Self, b: Self) -> Self {
        _mm512_fmadd_ps(a, b, self)
    }

    #[inline(always)]
    unsafe fn zero_unless_positive(self, gate: Self) -> Self {
        _mm512_maskz_mov_ps(_mm512_cmp_ps_mask::<_CMP_NLE_UQ>(gate, _mm512_setzero_ps()), self)
    }

    #[inline(always)]
    unsafe fn interleave(self, other: Self) -> [Self; 2] {
        let low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
        let high = _mm512_add_epi32(low, _mm512_set1_epi32(8));
        [_mm512_permutex2var_ps(self, low, other), _mm512_permutex2var_ps(self, high, other)]
    }

    #[inline(always)]
    unsafe fn unpack_bf16(self) -> [Self; 2] {
        let bits = _mm512_castps_si512(self);
        [
            _mm512_castsi512_ps(_mm512_slli_epi32::<16>(bits)),
            _mm512_castsi512_ps(_mm512_and_si512(bits, _mm512_set1_epi32(!0xffff))),
        ]
    }
}

/// Each lane is two bf16 values, and one instruction adds both products. It needs AVX-512 BF16.
pub struct NativeBf16;

impl MultiplyAdd<__m512> for NativeBf16 {
    #[inline(always)]
    unsafe fn accumulate(sum: __m512, a: __m512, b: __m512) -> __m512 {
        _mm512_dpbf16_ps(sum, transmute::<__m512, __m512bh>(a), transmute::<__m512, __m512bh>(b))
    }
}
