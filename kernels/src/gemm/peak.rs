//! How much work the matrix products have done, and how much this machine could do.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::runtime::isa::{Isa, Level};
use crate::runtime::simd::portable::Portable;
use crate::runtime::simd::{MultiplyAdd, NativeF32, Vector};

/// The number of independent sums, which is enough to keep two multipliers busy.
const CHAINS: usize = 12;
/// The multiply-adds that one burst makes on each sum.
const ROUNDS: usize = 100_000;

static MULTIPLY_ADDS: AtomicU64 = AtomicU64::new(0);

pub(super) fn count(multiply_adds: usize) {
    MULTIPLY_ADDS.fetch_add(multiply_adds as u64, Ordering::Relaxed);
}

/// The floating-point operations of all the networks' matrix products in this process so far.
pub fn product_flops() -> u64 {
    2 * MULTIPLY_ADDS.load(Ordering::Relaxed)
}

/// The name of the kernels' instruction set on this processor.
pub fn instruction_set() -> String {
    format!("{:?}", Isa::best().level()).to_lowercase()
}

/// Whether `precision = "bf16"` has instructions of its own here. Elsewhere it is slower than f32.
pub fn has_native_bf16() -> bool {
    #[cfg(target_arch = "x86_64")]
    return matches!(Isa::best().level(), Level::Avx512Bf16 | Level::Amx);
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// The f32 operations per second of this many threads that do nothing but multiply and add in
/// registers. No f32 matrix product can be faster.
pub fn peak_flops(threads: usize, time: Duration) -> f64 {
    let flops_of_one_thread = || {
        let started = Instant::now();
        let mut flops = 0;
        while started.elapsed() < time {
            flops += run_burst(Isa::best());
        }
        flops as f64 / started.elapsed().as_secs_f64()
    };
    std::thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|_| scope.spawn(flops_of_one_thread)).collect();
        running.into_iter().filter_map(|thread| thread.join().ok()).sum()
    })
}

/// Multiplies and adds for a moment, and returns the number of floating-point operations.
fn run_burst(isa: Isa) -> usize {
    #[cfg(target_arch = "x86_64")]
    use std::arch::x86_64::{__m256, __m512};
    // SAFETY: an `Isa` exists only at levels that the processor has.
    unsafe {
        match isa.level() {
            Level::Portable => run_chains::<Portable>(),
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => isa.vectorized(
                #[inline(always)]
                || run_chains::<__m256>(),
            ),
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 | Level::Avx512Bf16 | Level::Amx => isa.vectorized(
                #[inline(always)]
                || run_chains::<__m512>(),
            ),
        }
    }
}

/// # Safety
///
/// `V`'s instructions are present.
#[inline(always)]
unsafe fn run_chains<V: Vector>() -> usize {
    // SAFETY: the caller's promise; no memory is touched.
    unsafe {
        let mut sums = black_box([V::splat(1.0); CHAINS]);
        let factor = black_box(V::splat(1e-6));
        for _ in 0..ROUNDS {
            for sum in &mut sums {
                *sum = NativeF32::accumulate(*sum, *sum, factor);
            }
        }
        black_box(sums);
    }
    2 * ROUNDS * CHAINS * V::LANES
}
