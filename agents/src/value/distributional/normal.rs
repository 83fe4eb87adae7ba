//! The standard normal distribution function, and its inverse.

use std::f32::consts::{FRAC_1_SQRT_2, TAU};

use crate::nn::{Array, Function};

/// Probabilities are kept this far from 0 and 1, where the inverse and its slope are infinite.
pub const MARGIN: f32 = 1e-6;

pub fn distribution<T: Array>(x: T) -> T {
    ((x * FRAC_1_SQRT_2).elementwise(Function::Erf) + 1.0) * 0.5
}

/// Two steps of Newton's method, from the Tukey lambda distribution that is most like the normal.
pub fn quantile<T: Array>(probability: T) -> T {
    let p = probability.clip(MARGIN, 1.0 - MARGIN);
    let start = (p.clone().powf(0.14) - p.clone().complement().powf(0.14)) * 4.91;
    (0..2).fold(start, |x, _| {
        x.clone()
            - (distribution(x.clone()) - p.clone()) * (x.clone() * x * 0.5).elementwise(Function::Exp) * TAU.sqrt()
    })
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
