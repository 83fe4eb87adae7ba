//! Functions of one float, free of branches and library calls so that loops over them vectorize.

use std::f32::consts::{FRAC_1_SQRT_2, LOG2_E};

/// Adding this leaves the nearest whole number in the low bits.
pub const ROUNDER: f32 = 12_582_912.0;

/// Saturates beyond +-30, which keeps overflow and slow subnormal numbers out of what follows.
#[inline(always)]
pub fn exp(x: f32) -> f32 {
    /// ln 2 in two parts, the first of which multiplies exactly.
    const LN_2: [f32; 2] = [0.693_359_4, -2.121_944_4e-4];
    let x = x.clamp(-30.0, 30.0);
    let shifted = x * LOG2_E + ROUNDER;
    let twos = shifted - ROUNDER;
    let rest = x - twos * LN_2[0] - twos * LN_2[1];
    let series = polynomial(rest, [1.0, 1.0, 1.0 / 2.0, 1.0 / 6.0, 1.0 / 24.0, 1.0 / 120.0, 1.0 / 720.0]);
    series * f32::from_bits(shifted.to_bits().wrapping_add(127) << 23)
}

/// ln(1 + x) for x from 0 to 1, as the series of 2 atanh(x / (2 + x)).
#[inline(always)]
pub fn ln_1p(x: f32) -> f32 {
    let z = x / (2.0 + x);
    2.0 * z * polynomial(z * z, [1.0, 1.0 / 3.0, 1.0 / 5.0, 1.0 / 7.0, 1.0 / 9.0, 1.0 / 11.0, 1.0 / 13.0])
}

/// The chance that a standard normal is above |x|, given `bell` = exp(-x^2 / 2). It has erf to within 1.5e-7, by
/// formula 7.1.26 of "Handbook of Mathematical Functions" (Abramowitz and Stegun).
#[inline(always)]
pub fn normal_tail(x: f32, bell: f32) -> f32 {
    let t = 1.0 / (1.0 + 0.327_591_1 * FRAC_1_SQRT_2 * x.abs());
    0.5 * bell * t * polynomial(t, [0.254_829_6, -0.284_496_72, 1.421_413_8, -1.453_152_1, 1.061_405_4])
}

/// Coefficients go from the constant term up.
#[inline(always)]
pub fn polynomial<const N: usize>(x: f32, coefficients: [f32; N]) -> f32 {
    coefficients[..N - 1].iter().rev().fold(coefficients[N - 1], |sum, coefficient| sum * x + coefficient)
}

/// The sum of `term` over two rows. Partial sums side by side let the loop vectorize.
#[inline(always)]
pub fn sum_of(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f32 {
    let (a_lines, a_rest) = a.as_chunks::<16>();
    let (b_lines, b_rest) = b.as_chunks::<16>();
    let mut sums = [0.0; 16];
    for (a, b) in a_lines.iter().zip(b_lines) {
        sums = std::array::from_fn(|lane| sums[lane] + term(a[lane], b[lane]));
    }
    let quarters: [f32; 4] =
        std::array::from_fn(|lane| (sums[lane] + sums[lane + 8]) + (sums[lane + 4] + sums[lane + 12]));
    let rest: f32 = a_rest.iter().zip(b_rest).map(|(&a, &b)| term(a, b)).sum();
    (quarters[0] + quarters[2]) + (quarters[1] + quarters[3]) + rest
}
