//! The interquartile mean over seeds, and its bootstrap interval.
//!
//! From "Deep Reinforcement Learning at the Edge of the Statistical Precipice" (Agarwal, Schwarzer, Castro,
//! Courville and Bellemare).

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Estimate {
    pub iqm: f64,
    /// The 2.5th and 97.5th percentiles over resamples of the seeds. One seed has none.
    pub interval: Option<[f64; 2]>,
}

impl Estimate {
    /// The estimate from one value for each seed. The resamples are always the same, so that a band is smooth and a
    /// page repeats.
    pub fn of(values: &[f64], resamples: usize) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(0);
        let mut resample = values.to_vec();
        let mut means = Vec::with_capacity(resamples);
        for _ in 0..resamples {
            resample.fill_with(|| values[random.random_range(0..values.len())]);
            means.push(interquartile_mean(&mut resample));
        }
        means.sort_by(f64::total_cmp);
        let interval = [0.025, 0.975].map(|quantile| means[(quantile * (resamples - 1) as f64).round() as usize]);
        Self { iqm: interquartile_mean(&mut values.to_vec()), interval: (values.len() > 1).then_some(interval) }
    }
}

/// A quarter of the values, rounded down, is dropped from each end.
fn interquartile_mean(values: &mut [f64]) -> f64 {
    values.sort_by(f64::total_cmp);
    let middle = &values[values.len() / 4..values.len() - values.len() / 4];
    middle.iter().sum::<f64>() / middle.len() as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outlier_counts_only_among_fewer_than_four_seeds() {
        assert_eq!(Estimate::of(&[1.0, 2.0, 900.0], 2000), Estimate { iqm: 301.0, interval: Some([1.0, 900.0]) });
        assert_eq!(Estimate::of(&[1.0, 900.0, 4.0, 2.0], 2000).iqm, 3.0);
        assert_eq!(Estimate::of(&[7.0], 2000), Estimate { iqm: 7.0, interval: None });
    }
}
