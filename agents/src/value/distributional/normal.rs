//! The cumulative distribution function Φ of the standard normal, and its inverse.

use std::f32::consts::{FRAC_1_SQRT_2, TAU};

use crate::nn::{Array, Function};

/// Probabilities are kept this far from 0 and 1, where the inverse and its derivative are infinite.
pub const MARGIN: f32 = 1e-6;

/// Φ(x).
pub fn cdf<T: Array>(x: T) -> T {
    ((x * FRAC_1_SQRT_2).elementwise(Function::Erf) + 1.0) * 0.5
}

/// Φ⁻¹(p), by two steps of Newton's method. They start from the Tukey lambda distribution that is most like the normal.
pub fn quantile<T: Array>(probability: T) -> T {
    let p = probability.clip(MARGIN, 1.0 - MARGIN);
    let mut x = (p.clone().powf(0.14) - p.clone().complement().powf(0.14)) * 4.91;
    for _ in 0..2 {
        let error = cdf(x.clone()) - p.clone();
        // The step is the error divided by the density, exp(-x² / 2) / sqrt(2π).
        let step = error * (x.clone() * x.clone() * 0.5).elementwise(Function::Exp) * TAU.sqrt();
        x = x - step;
    }
    x
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, tensor};

    #[test]
    fn quantiles_match_the_tables() {
        assert_close(quantile(tensor::<3>([[[0.01, 0.25, 0.5, 0.975]]])), &[-2.326348, -0.674490, 0.0, 1.959964]);
    }
}
