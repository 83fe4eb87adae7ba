//! What an experiment found, and when a difference counts.
//!
//! `tests/main.rs` includes this file by its path to run its tests, so it imports nothing from this crate.

use std::fmt;

use statrs::distribution::{ContinuousCDF, StudentsT};

/// A paper's claim, what was measured to test it, and whether it holds.
pub struct Finding {
    pub claim: &'static str,
    pub measure: &'static str,
    pub arms: Vec<Arm>,
    pub holds: bool,
}

/// One method's results, by seed.
#[derive(Clone)]
pub struct Arm {
    pub name: &'static str,
    pub values: Vec<f64>,
}

impl Finding {
    pub fn new<const N: usize>(
        claim: &'static str,
        measure: &'static str,
        arms: [Arm; N],
        holds: impl Fn(&[Arm; N]) -> bool,
    ) -> Self {
        Self { claim, measure, holds: holds(&arms), arms: arms.into() }
    }
}

impl Arm {
    pub fn mean(&self) -> f64 {
        self.values.iter().sum::<f64>() / self.values.len() as f64
    }

    /// The sample standard deviation over seeds.
    pub fn std_dev(&self) -> f64 {
        let mean = self.mean();
        let sum_of_squares: f64 = self.values.iter().map(|value| (value - mean).powi(2)).sum();
        (sum_of_squares / (self.values.len() - 1) as f64).sqrt()
    }

    fn standard_error(&self) -> f64 {
        self.std_dev() / (self.values.len() as f64).sqrt()
    }

    /// Whether this arm is above the other at the 5% level, by either of two tests.
    pub fn is_above(&self, other: &Self) -> bool {
        self.is_above_by_t_test(other) || self.is_always_above(other)
    }

    /// A one-sided t-test, which is paired because arms share their seeds' weights and episodes.
    fn is_above_by_t_test(&self, other: &Self) -> bool {
        let values = self.values.iter().zip(&other.values).map(|(value, other_value)| value - other_value).collect();
        let differences = Self { name: "", values };
        let degrees_of_freedom = (self.values.len() - 1) as f64;
        let students_t = StudentsT::new(0.0, 1.0, degrees_of_freedom).expect("an arm has at least two seeds");
        let critical_t = students_t.inverse_cdf(0.95);
        differences.mean() > critical_t * differences.standard_error()
    }

    /// Whether each of three or more seeds is above all of the other's. A diverged run cannot spoil this test.
    fn is_always_above(&self, other: &Self) -> bool {
        let is_above_all = |value: &f64| other.values.iter().all(|other_value| value > other_value);
        self.values.len() > 2 && self.values.iter().all(is_above_all)
    }
}

impl fmt::Display for Arm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |x: f64| if x.abs() < 1e5 { format!("{x:.2}") } else { format!("{x:.1e}") };
        let mean = text(self.mean());
        let error = text(self.standard_error());
        write!(f, "{:<36}{mean:>10} +- {error}", self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_counts_only_if_it_stands_out_from_the_seeds_spread() {
        let is_above = |own: &[f64], other: &[f64]| {
            Arm { name: "", values: own.into() }.is_above(&Arm { name: "", values: other.into() })
        };
        // Gaps of 2, 3 and 4 have a t of 5.2, and gaps of 1, 2 and 4 one of 2.6.
        assert!(is_above(&[2.0, 13.0, 24.0], &[0.0, 10.0, 20.0]) && !is_above(&[0.0, 10.0, 20.0], &[2.0, 13.0, 24.0]));
        assert!(!is_above(&[1.0, 12.0, 24.0], &[0.0, 10.0, 20.0]) && !is_above(&[2.0, 9.0], &[0.0, 1.0]));
        assert!(is_above(&[1e3, 1e4, 1e9], &[1.0, 2.0, 3.0]) && !is_above(&[1.0; 3], &[1.0; 3]));
    }
}
