//! Activations and their derivatives, free of branches and library calls so that loops vectorize.
//!
//! Each function of one float returns the activation's value and then its derivative.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

use serde::Deserialize;

use crate::runtime::scalar_math::{exp, normal_tail};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Activation {
    Relu,
    Tanh,
    Gelu,
    Mish,
    Sigmoid,
}

/// Applies the activation in place, and writes its derivative at each value.
#[inline(always)]
pub fn activate(activation: Activation, values: &mut [f32], derivatives: &mut [f32]) {
    macro_rules! apply {
        ($function:ident) => {
            for (value, derivative) in values.iter_mut().zip(derivatives) {
                (*value, *derivative) = $function(*value);
            }
        };
    }
    match activation {
        Activation::Relu => apply!(relu),
        Activation::Tanh => apply!(tanh),
        Activation::Gelu => apply!(gelu),
        Activation::Mish => apply!(mish),
        Activation::Sigmoid => apply!(sigmoid),
    }
}

#[inline(always)]
fn relu(x: f32) -> (f32, f32) {
    if x <= 0.0 { (0.0, 0.0) } else { (x, 1.0) }
}

#[inline(always)]
pub fn tanh(x: f32) -> (f32, f32) {
    let y = 1.0 - 2.0 / (exp(2.0 * x) + 1.0);
    (y, 1.0 - y * y)
}

#[inline(always)]
pub fn sigmoid(x: f32) -> (f32, f32) {
    let y = 1.0 / (1.0 + exp(-x));
    (y, y * (1.0 - y))
}

/// GELU is x times the normal distribution function.
#[inline(always)]
fn gelu(x: f32) -> (f32, f32) {
    let gaussian = exp(-0.5 * x * x);
    let tail = normal_tail(x, gaussian);
    let cdf = if x < 0.0 { tail } else { 1.0 - tail };
    (x * cdf, cdf + x * gaussian * (0.5 * FRAC_1_SQRT_2 * FRAC_2_SQRT_PI))
}

/// Mish is x tanh(softplus(x)). With e = exp(x) and n = e (e + 2), that tanh is n / (n + 2).
#[inline(always)]
fn mish(x: f32) -> (f32, f32) {
    let e = exp(x);
    let n = e * (e + 2.0);
    let scale = 1.0 / (n + 2.0);
    (x * n * scale, n * scale + x * (4.0 * scale) * (e * (e + 1.0) * scale))
}
