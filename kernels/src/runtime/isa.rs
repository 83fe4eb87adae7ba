//! Which vector instructions to use. The choice is made at run time, so one binary runs anywhere.

use std::sync::LazyLock;

/// An instruction set that this processor has. Unsafe code relies on there being no way to make any other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Isa(Level);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx512Bf16,
    #[cfg(target_arch = "x86_64")]
    Amx,
}

impl Isa {
    /// Every instruction set that this processor has, from the plainest to the best.
    pub fn available() -> Vec<Self> {
        #[cfg(target_arch = "x86_64")]
        let vector_levels = x86_levels();
        #[cfg(not(target_arch = "x86_64"))]
        let vector_levels = [];
        std::iter::once(Level::Portable).chain(vector_levels).map(Self).collect()
    }

    pub fn best() -> Self {
        static BEST: LazyLock<Isa> = LazyLock::new(|| Isa::available().pop().unwrap_or(Isa(Level::Portable)));
        *BEST
    }

    pub fn level(self) -> Level {
        self.0
    }

    /// Runs `loops` with these instructions open to the compiler's vectorizer.
    /// Mark the closure, and all that it calls, `#[inline(always)]`.
    #[inline(always)]
    pub fn vectorized<T>(self, loops: impl FnOnce() -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2,fma")]
        fn avx2<T>(loops: impl FnOnce() -> T) -> T {
            loops()
        }
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx512f")]
        fn avx512<T>(loops: impl FnOnce() -> T) -> T {
            loops()
        }
        match self.0 {
            Level::Portable => loops(),
            // SAFETY: an `Isa` of this level exists only if the processor has AVX2 and FMA.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2(loops) },
            // SAFETY: an `Isa` of these levels exists only if the processor has AVX-512F.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 | Level::Avx512Bf16 | Level::Amx => unsafe { avx512(loops) },
        }
    }
}

/// The vector instruction sets that this processor has, from the plainest to the best.
#[cfg(target_arch = "x86_64")]
fn x86_levels() -> impl Iterator<Item = Level> {
    let has_avx2 = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma");
    let has_avx512 = has_avx2 && is_x86_feature_detected!("avx512f");
    let has_bf16 = has_avx512 && is_x86_feature_detected!("avx512bf16");
    let has_amx = has_bf16 && is_x86_feature_detected!("avx512bw") && amx_is_granted();
    let levels =
        [(has_avx2, Level::Avx2), (has_avx512, Level::Avx512), (has_bf16, Level::Avx512Bf16), (has_amx, Level::Amx)];
    levels.into_iter().filter_map(|(is_present, level)| is_present.then_some(level))
}

/// Whether the processor has AMX for bf16, and the system lets this process use it.
#[cfg(target_arch = "x86_64")]
fn amx_is_granted() -> bool {
    use std::arch::{asm, x86_64::__cpuid_count};
    const BF16_AND_TILES: u32 = 1 << 22 | 1 << 24;
    const SYS_ARCH_PRCTL: i64 = 158;
    if !cfg!(target_os = "linux") || __cpuid_count(7, 0).edx & BF16_AND_TILES != BF16_AND_TILES {
        return false;
    }
    let mut status: i64 = SYS_ARCH_PRCTL;
    // SAFETY: this is Linux's arch_prctl(ARCH_REQ_XCOMP_PERM, XFEATURE_XTILEDATA), which touches no memory.
    unsafe { asm!("syscall", inout("rax") status, in("rdi") 0x1023, in("rsi") 18, out("rcx") _, out("r11") _) };
    status == 0
}
