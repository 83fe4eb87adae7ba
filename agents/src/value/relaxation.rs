//! Successive over-relaxation: stretching a target away from the value of the state that it is for.
//!
//! Its double form is from "Double Successive Over-Relaxation Q-Learning with an Extension to Deep
//! Reinforcement Learning" (Shreyas S. R.).

use std::ops::{Add, Mul};

use covey_proto::{Invalid, require};

/// The relaxed TD target. `target` is r + γ V(s'), and `value` is V(s), which counts even if s' is terminal.
pub fn relax<T: Add<Output = T> + Mul<f64, Output = T>>(target: T, value: T, factor: f64) -> T {
    target * factor + value * (1.0 - factor)
}

pub fn check(factor: f64) -> Result<(), Invalid> {
    require!(factor > 0.0 && factor <= 1e6, "relaxation is {factor}; it must be above 0 and at most 1e6");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expected_backups_converge_in_the_worked_sweeps_to_the_same_state_values() {
        let to_first = [[0.8, 0.5], [0.3, 0.4]];
        let rewards = [[1.0, 0.0], [0.0, 2.0]];
        let values = |q: [[f64; 2]; 2]| q.map(|[one, other]| one.max(other));
        for (factor, sweeps, second_action) in
            [(1.0, 156, 12.234375), (1.3, 118, 12.060938), (1.0 / 0.55, 82, 11.761364)]
        {
            let sweep =
                |&q: &[[f64; 2]; 2]| {
                    let next = |probability: f64| probability * values(q)[0] + (1.0 - probability) * values(q)[1];
                    Some([0, 1].map(|s| {
                        [0, 1].map(|a| relax(rewards[s][a] + 0.9 * next(to_first[s][a]), values(q)[s], factor))
                    }))
                };
            let all: Vec<_> = std::iter::successors(Some([[0.0; 2]; 2]), sweep).take(1000).collect();
            let has_converged = |q: &[[f64; 2]; 2]| {
                q.as_flattened().iter().zip(all[999].as_flattened()).all(|(a, b)| (a - b).abs() < 1e-6)
            };
            assert_eq!(all.iter().position(has_converged), Some(sweeps));
            let actual = [values(all[999])[0], values(all[999])[1], all[999][0][1]];
            assert!(
                actual.iter().zip([12.8125, 14.375, second_action]).all(|(a, b)| (a - b).abs() < 1e-6),
                "{actual:?}"
            );
        }
    }

    #[test]
    fn without_self_loops_it_can_diverge() {
        for (factor, end) in [(1.3, 101.3373), (1.0, 0.904382)] {
            let actual = (0..10).fold(1.0, |value: f64, _| relax(0.99 * -value, value, factor));
            assert!((actual / end - 1.0).abs() < 1e-6, "{actual}");
        }
    }
}
