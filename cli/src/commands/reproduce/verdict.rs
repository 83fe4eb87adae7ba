//! The one test that every claim gets: a 95% t interval for an effect's mean over seeds, set against the range that
//! the claim needs.
//!
//! `tests/main.rs` includes this file by its path to run its tests, so it imports nothing from this crate.

use std::fmt;

use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::Statistics;

/// The range in which an effect must lie for a claim to be true. The bounds are not part of it.
#[derive(Clone, Copy)]
pub enum Needs {
    Above(f64),
    Below(f64),
    Near { target: f64, margin: f64 },
}

/// The mean of an effect over seeds, with its 95% interval.
#[derive(Clone, Copy)]
pub struct Effect {
    pub mean: f64,
    pub low: f64,
    pub high: f64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Verdict {
    /// The whole interval is in the range that the claim needs.
    Held,
    /// The whole interval is outside that range.
    Contradicted,
    /// The interval reaches a bound of the range, or some run gave no number.
    Undecided,
}

impl Needs {
    pub fn bounds(self) -> [f64; 2] {
        match self {
            Self::Above(bound) => [bound, f64::INFINITY],
            Self::Below(bound) => [f64::NEG_INFINITY, bound],
            Self::Near { target, margin } => [target - margin, target + margin],
        }
    }
}

impl Effect {
    /// The estimate from one value for each seed, of which there are at least two.
    pub fn of(values: &[f64]) -> Self {
        let degrees_of_freedom = (values.len() - 1) as f64;
        let students_t = StudentsT::new(0.0, 1.0, degrees_of_freedom).expect("there are at least two seeds");
        let half_width = students_t.inverse_cdf(0.975) * standard_error(values);
        let mean = values.mean();
        Self { mean, low: mean - half_width, high: mean + half_width }
    }

    pub fn verdict(self, needs: Needs) -> Verdict {
        let [lowest, highest] = needs.bounds();
        if lowest < self.low && self.high < highest {
            Verdict::Held
        } else if self.high < lowest || highest < self.low {
            Verdict::Contradicted
        } else {
            Verdict::Undecided
        }
    }
}

pub fn standard_error(values: &[f64]) -> f64 {
    values.std_dev() / (values.len() as f64).sqrt()
}

impl fmt::Display for Needs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Above(bound) => write!(f, "above {bound}"),
            Self::Below(bound) => write!(f, "below {bound}"),
            Self::Near { target, margin } => write!(f, "within {margin} of {target}"),
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Held => "held",
            Self::Contradicted => "contradicted",
            Self::Undecided => "undecided",
        })
    }
}

#[cfg(test)]
mod tests {
    use covey_agents::{Random, Stream};

    use super::Needs::{Above, Below, Near};
    use super::Verdict::{Contradicted, Held, Undecided};
    use super::*;

    #[test]
    fn the_interval_is_students() {
        // The standard error is the root of 1/2, and a table gives t = 2.7764 for four degrees of freedom.
        let Effect { mean, low, high } = Effect::of(&[1.0, 2.0, 3.0, 4.0, 5.0]);
        assert!(mean == 3.0 && (low - 1.0368).abs() < 1e-4 && (high - 4.9632).abs() < 1e-4, "{low} to {high}");
    }

    #[test]
    fn a_verdict_needs_the_whole_interval_on_one_side() {
        let effect = Effect { mean: 3.0, low: 1.0, high: 5.0 };
        for (needs, verdict) in [
            (Above(0.0), Held),
            (Above(2.0), Undecided),
            (Above(4.0), Undecided),
            (Above(6.0), Contradicted),
            (Below(0.0), Contradicted),
            (Below(4.0), Undecided),
            (Below(6.0), Held),
            (Near { target: 3.0, margin: 3.0 }, Held),
            (Near { target: 3.0, margin: 1.0 }, Undecided),
            (Near { target: 0.0, margin: 0.5 }, Contradicted),
            (Near { target: 7.0, margin: 1.0 }, Contradicted),
        ] {
            assert_eq!(effect.verdict(needs), verdict, "{needs}");
        }
    }

    #[test]
    fn a_tie_or_a_run_without_a_number_decides_nothing() {
        for values in [[0.0; 3], [1.0, 1.0, f64::NAN], [1.0, 1.0, f64::INFINITY]] {
            for needs in [Above(0.0), Below(0.0)] {
                assert_eq!(Effect::of(&values).verdict(needs), Undecided, "{values:?}");
            }
        }
    }

    #[test]
    fn one_claim_in_forty_holds_by_chance() {
        let mut random = Random::new(0, Stream::Noise);
        let mut no_effect = || Effect::of(&[(); 5].map(|()| random.normal()));
        let held = (0..8000).filter(|_| no_effect().verdict(Above(0.0)) == Held).count();
        // The count has a mean of 200 and a standard deviation of 14. A 5% test would give 400.
        assert!((150..250).contains(&held), "{held}");
    }
}
