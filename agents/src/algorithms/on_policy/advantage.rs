//! How much better each step went than the critic expected.
//!
//! From "High-Dimensional Continuous Control Using Generalized Advantage Estimation" (Schulman et al.).

use crate::data::rollouts::Rollout;

/// `values` are those of each row's observation and of its next. Each TD error counts by its row's `factor`.
pub fn gae(rollout: &Rollout, [now, next]: [&[f32]; 2], lambda: f32, factor: impl Fn(usize) -> f32) -> Vec<f32> {
    let mut advantages = vec![0.0; now.len()];
    let mut later = 0.0;
    for (row, advantage) in advantages.iter_mut().enumerate().rev() {
        let error = rollout.rewards[row] + rollout.discounts[row] * next[row] - now[row];
        later = factor(row) * error + if rollout.is_cut[row] { 0.0 } else { rollout.discounts[row] * lambda * later };
        *advantage = later;
    }
    advantages
}

pub fn mean(values: &[f32]) -> f32 {
    (values.iter().map(|&value| f64::from(value)).sum::<f64>() / values.len() as f64) as f32
}

/// With n - 1 degrees of freedom; 0 for a single value.
pub fn deviation(values: &[f32]) -> f32 {
    let center = mean(values);
    (values.iter().map(|value| f64::from(value - center).powi(2)).sum::<f64>() / (values.len() - 1).max(1) as f64)
        .sqrt() as f32
}

pub fn standardize(values: &mut [f32]) {
    let center = mean(values);
    let spread = deviation(values) + 1e-8;
    values.iter_mut().for_each(|value| *value = (*value - center) / spread);
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::testing::{assert_close, tensor};

    pub const VALUES: [&[f32]; 2] = [&[0.5, 1.0, 1.5], &[1.0, 1.5, 2.0]];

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
            assert_close(tensor::<1>(&gae(&rollout, VALUES, 0.8, |_| 1.0)[..]), &expected);
        }
    }
}
