//! Activations and their slopes, free of branches and library calls so that loops vectorize.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

use serde::Deserialize;

use crate::runtime::scalar_math::{exp, normal_tail};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Activation {
    Relu,
    Tanh,
    Gelu,
    Mish,
    Sigmoid,
}

/// Applies the activation in place, and writes its slope at each value.
#[inline(always)]
pub fn activate(activation: Activation, values: &mut [f32], slopes: &mut [f32]) {
    macro_rules! each {
        ($function:ident) => {
            for (value, slope) in values.iter_mut().zip(slopes) {
                (*value, *slope) = $function(*value);
            }
        };
    }
    match activation {
        Activation::Relu => each!(relu),
        Activation::Tanh => each!(tanh),
        Activation::Gelu => each!(gelu),
        Activation::Mish => each!(mish),
        Activation::Sigmoid => each!(sigmoid),
    }
}

#[inline(always)]
fn relu(x: f32) -> (f32, f32) {
    if x <= 0.0 { (0.0, 0.0) } else { (x, 1.0) }
}

#[inline(always)]
fn tanh(x: f32) -> (f32, f32) {
    let y = 1.0 - 2.0 / (exp(2.0 * x) + 1.0);
    (y, 1.0 - y * y)
}

#[inline(always)]
fn sigmoid(x: f32) -> (f32, f32) {
    let y = 1.0 / (1.0 + exp(-x));
    (y, y * (1.0 - y))
}

/// x times the normal distribution function.
#[inline(always)]
fn gelu(x: f32) -> (f32, f32) {
    let bell = exp(-0.5 * x * x);
    let tail = normal_tail(x, bell);
    let below = if x < 0.0 { tail } else { 1.0 - tail };
    (x * below, below + x * bell * (0.5 * FRAC_1_SQRT_2 * FRAC_2_SQRT_PI))
}

/// x tanh(softplus(x)). With e = exp(x) and n = e (e + 2), that tanh is n / (n + 2).
#[inline(always)]
fn mish(x: f32) -> (f32, f32) {
    let e = exp(x);
    let n = e * (e + 2.0);
    let scale = 1.0 / (n + 2.0);
    (x * n * scale, n * scale + x * (4.0 * scale) * (e * (e + 1.0) * scale))
}
