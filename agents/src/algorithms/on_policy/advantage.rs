//! Generalized advantage estimation (GAE): how much better each step went than the critic expected.
//!
//! From ["High-Dimensional Continuous Control Using Generalized Advantage
//! Estimation"](https://arxiv.org/abs/1506.02438) (Schulman et al.).

use crate::data::rollouts::Rollout;

/// An advantage and a return for each row of a rollout.
pub struct Gae {
    pub advantages: Vec<f32>,
    /// The λ-returns, which the critic is fitted to.
    pub returns: Vec<f32>,
}

/// `values` and `next_values` are the critic's values of each row's observation and of its next observation.
pub fn gae(rollout: &Rollout, values: &[f32], next_values: &[f32], lambda: f32) -> Gae {
    weighted_gae(rollout, values, next_values, lambda, |_| 1.0)
}

/// [`gae`] with each row's TD error multiplied by its `weight`.
pub fn weighted_gae(
    rollout: &Rollout,
    values: &[f32],
    next_values: &[f32],
    lambda: f32,
    weight: impl Fn(usize) -> f32,
) -> Gae {
    let mut advantages = vec![0.0; values.len()];
    let mut next_advantage = 0.0;
    for (row, advantage) in advantages.iter_mut().enumerate().rev() {
        let discount = rollout.discounts[row];
        let td_error = rollout.rewards[row] + discount * next_values[row] - values[row];
        let later = if rollout.is_cut[row] { 0.0 } else { discount * lambda * next_advantage };
        *advantage = weight(row) * td_error + later;
        next_advantage = *advantage;
    }
    let returns = advantages.iter().zip(values).map(|(advantage, value)| advantage + value).collect();
    Gae { advantages, returns }
}

pub fn mean(values: &[f32]) -> f32 {
    (values.iter().map(|&value| f64::from(value)).sum::<f64>() / values.len() as f64) as f32
}

/// The standard deviation with n - 1 degrees of freedom. It is 0 for a single value.
pub fn sample_std(values: &[f32]) -> f32 {
    let mean = mean(values);
    let squares: f64 = values.iter().map(|value| f64::from(value - mean).powi(2)).sum();
    (squares / (values.len() - 1).max(1) as f64).sqrt() as f32
}

pub fn standardize(values: &mut [f32]) {
    let mean = mean(values);
    let std = sample_std(values) + 1e-8;
    for value in values {
        *value = (*value - mean) / std;
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::testing::{assert_close, tensor};

    pub const VALUES: &[f32] = &[0.5, 1.0, 1.5];
    pub const NEXT_VALUES: &[f32] = &[1.0, 1.5, 2.0];

    pub fn worked(last_discount: f32, is_second_cut: bool) -> Rollout {
        let discounts = vec![0.9, 0.9, last_discount];
        let is_cut = vec![false, is_second_cut, true];
        Rollout { rewards: vec![1.0, 0.0, 2.0], discounts, is_cut, ..Rollout::default() }
    }

    #[test]
    fn a_cut_stops_the_sum_and_only_a_terminal_state_stops_the_bootstrap() {
        for (rollout, expected) in [
            (worked(0.9, false), [2.84432, 2.006, 2.3]),
            (worked(0.0, false), [1.9112, 0.71, 0.5]),
            (worked(0.9, true), [1.652, 0.35, 2.3]),
        ] {
            assert_close(tensor::<1>(&gae(&rollout, VALUES, NEXT_VALUES, 0.8).advantages[..]), &expected);
        }
    }
}
