//! The losses for V of BAC and IQL. Each is least when V lies towards the top of the Q values that it is fitted to.
//!
//! `q` and `v` are [1, B]. In the formulas, τ is the expectile and b is the temperature.

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

/// Past this, the exponential loss goes on as a straight line, so that it cannot overflow.
const EXPONENT_CAP: f32 = 5.0;

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ValueLoss {
    Expectile,
    Sparse,
    Exponential,
}

pub fn check_expectile(key: &str, expectile: f32) -> Result<(), Invalid> {
    require!(expectile > 0.0 && expectile < 1.0, "{key} is {expectile}; it must be above 0 and below 1");
    Ok(())
}

/// mean w (Q - V)², where w is τ if Q ≥ V and 1 - τ otherwise.
pub fn expectile(q: Tensor<2>, v: Tensor<2>, expectile: f32) -> Tensor<1> {
    let error = q - v;
    let is_above = error.clone().inner().greater_equal_scalar(0.0).float();
    let weight = is_above * (2.0 * expectile - 1.0) + (1.0 - expectile);
    (error.square() * weight).mean()
}

/// mean (max(0, 1 + (Q - V) / 2b)² + V / b).
///
/// The paper prints the last term as V / 2b, whose minimum for a constant Q is Q + b, not Q.
pub fn sparse(q: Tensor<2>, v: Tensor<2>, temperature: f32) -> Tensor<1> {
    let hinge = ((q - v.clone()) / (2.0 * temperature) + 1.0).clamp_min(0.0);
    (hinge.square() + v / temperature).mean()
}

/// mean (exp((Q - V) / b) + V / b), up to [`EXPONENT_CAP`].
pub fn exponential(q: Tensor<2>, v: Tensor<2>, temperature: f32) -> Tensor<1> {
    let exponent = (q - v.clone()) / temperature;
    let capped = exponent.clone().clamp_max(EXPONENT_CAP);
    (capped.clone().exp() + (exponent - capped) * EXPONENT_CAP.exp() + v / temperature).mean()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::to_host;
    use crate::testing::{assert_close, gradient, tensor};

    type Loss = fn(Tensor<2>, Tensor<2>, f32) -> Tensor<1>;

    const Q: [[f32; 4]; 1] = [[0.0, 1.0, 2.0, 10.0]];

    fn derivative(loss: Loss, q: [[f32; 4]; 1], v: f32, setting: f32) -> f32 {
        to_host(gradient(tensor::<2>([[v]]), |v| loss(tensor(q), v.expand([1, 4]), setting)))[0]
    }

    #[test]
    fn the_expectile_loss_and_its_slope_match_the_worked_numbers() {
        assert_close(expectile(tensor(Q), tensor([[3.0; 4]]), 0.9), &[11.375]);
        assert!((derivative(expectile, Q, 3.0, 0.9) + 2.85).abs() < 1e-5);
    }

    #[test]
    fn each_loss_is_least_at_the_worked_value() {
        let cases: [(Loss, _, _, f32); 5] = [
            (expectile, Q, 0.5, 3.25),
            (expectile, Q, 0.7, 4.9375),
            (expectile, Q, 0.9, 7.75),
            (exponential, Q, 1.0, 8.61421),
            (sparse, [[5.0; 4]], 1.0, 5.0),
        ];
        for (loss, q, setting, best) in cases {
            assert!(
                derivative(loss, q, best - 1e-3, setting) < 0.0 && derivative(loss, q, best + 1e-3, setting) > 0.0,
                "{best}"
            );
        }
    }

    #[test]
    fn the_exponential_loss_still_raises_a_value_that_is_far_too_low() {
        let derivative = derivative(exponential, [[1000.0; 4]], 0.0, 1.0);
        assert!(derivative.is_finite() && derivative < 0.0, "{derivative}");
    }
}
