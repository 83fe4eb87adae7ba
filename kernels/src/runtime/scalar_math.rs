//! Functions of floats and of rows of them, free of branches and library calls so that loops vectorize.

use std::f32::consts::{FRAC_1_SQRT_2, LOG2_E};

/// Adding this constant, 1.5 * 2^23, to a float leaves the nearest whole number in the low bits.
pub const ROUNDING_BIAS: f32 = 12_582_912.0;

/// The exponential. It saturates beyond +-30, which keeps overflow and slow subnormal numbers out of what follows.
#[inline(always)]
pub fn exp(x: f32) -> f32 {
    /// ln 2 in two parts, the first of which multiplies exactly.
    const LN_2: [f32; 2] = [0.693_359_4, -2.121_944_4e-4];
    let x = x.clamp(-30.0, 30.0);
    let shifted = x * LOG2_E + ROUNDING_BIAS;
    let exponent = shifted - ROUNDING_BIAS;
    let remainder = x - exponent * LN_2[0] - exponent * LN_2[1];
    let series = polynomial(remainder, [1.0, 1.0, 1.0 / 2.0, 1.0 / 6.0, 1.0 / 24.0, 1.0 / 120.0, 1.0 / 720.0]);
    series * f32::from_bits(shifted.to_bits().wrapping_add(127) << 23)
}

/// `f32::clamp` without its check of the bounds, which would keep a loop from vectorizing.
#[inline(always)]
pub fn clamp(x: f32, min: f32, max: f32) -> f32 {
    let x = if x < min { min } else { x };
    if x > max { max } else { x }
}

/// ln(1 + x) for x from 0 to 1, as the series of 2 atanh(x / (2 + x)).
#[inline(always)]
pub fn ln_1p(x: f32) -> f32 {
    let z = x / (2.0 + x);
    2.0 * z * polynomial(z * z, [1.0, 1.0 / 3.0, 1.0 / 5.0, 1.0 / 7.0, 1.0 / 9.0, 1.0 / 11.0, 1.0 / 13.0])
}

/// The probability that a standard normal is above |x|, given `gaussian` = exp(-x^2 / 2). It has erf to within
/// 1.5e-7, by formula 7.1.26 of "Handbook of Mathematical Functions" (Abramowitz and Stegun).
#[inline(always)]
pub fn normal_tail(x: f32, gaussian: f32) -> f32 {
    let t = 1.0 / (1.0 + 0.327_591_1 * FRAC_1_SQRT_2 * x.abs());
    0.5 * gaussian * t * polynomial(t, [0.254_829_6, -0.284_496_72, 1.421_413_8, -1.453_152_1, 1.061_405_4])
}

/// Evaluates a polynomial by Horner's rule. The coefficients go from the constant term up.
#[inline(always)]
pub fn polynomial<const N: usize>(x: f32, coefficients: [f32; N]) -> f32 {
    coefficients[..N - 1].iter().rev().fold(coefficients[N - 1], |sum, coefficient| sum * x + coefficient)
}

/// Adds each of `values` to its element of `sums`, as far as the shorter of the two goes.
#[inline(always)]
pub fn add_assign(sums: &mut [f32], values: &[f32]) {
    for (sum, value) in sums.iter_mut().zip(values) {
        *sum += value;
    }
}

/// Multiplies each of `values` by `factor`.
#[inline(always)]
pub fn scale(values: &mut [f32], factor: f32) {
    for value in values {
        *value *= factor;
    }
}

/// The highest value of a row. Its floats are compared as integers, whose maximum vectorizes.
#[inline(always)]
pub fn vector_max(values: &[f32]) -> f32 {
    // This makes a float's bits sort as an integer, and is its own inverse.
    let sortable = |bits: i32| bits ^ ((bits >> 31) & i32::MAX);
    let highest = values.iter().map(|value| sortable(value.to_bits() as i32)).max().unwrap_or(0);
    f32::from_bits(sortable(highest) as u32)
}

/// The sum of a row, added in the order of [`sum_pairs`].
#[inline(always)]
pub fn vector_sum(values: &[f32]) -> f32 {
    sum_pairs(values, values, |value, _| value)
}

/// The sum of `term(a[i], b[i])` over two rows. Partial sums side by side let the loop vectorize.
#[inline(always)]
pub fn sum_pairs(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f32 {
    let (a_chunks, a_rest) = a.as_chunks::<16>();
    let (b_chunks, b_rest) = b.as_chunks::<16>();
    let mut sums = [0.0; 16];
    for (a, b) in a_chunks.iter().zip(b_chunks) {
        sums = std::array::from_fn(|lane| sums[lane] + term(a[lane], b[lane]));
    }
    let quarters: [f32; 4] =
        std::array::from_fn(|lane| (sums[lane] + sums[lane + 8]) + (sums[lane + 4] + sums[lane + 12]));
    let rest: f32 = a_rest.iter().zip(b_rest).map(|(&a, &b)| term(a, b)).sum();
    (quarters[0] + quarters[2]) + (quarters[1] + quarters[3]) + rest
}
