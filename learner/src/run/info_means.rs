//! The means of the numbers that environments report in `info`.

use std::collections::BTreeMap;

use covey_proto::{Invalid, require, v1};

use crate::run::mean::Mean;

const MAX_KEYS: usize = 64;
const MAX_KEY_CHARACTERS: usize = 100;

#[derive(Default)]
pub struct InfoMeans {
    /// A key keeps its place once it has one, so that a run never logs more than [`MAX_KEYS`].
    means: BTreeMap<String, Mean>,
    has_warned: bool,
}

impl InfoMeans {
    pub fn check(sums: &[v1::InfoSum]) -> Result<(), Invalid> {
        require!(sums.iter().all(|sum| sum.sum.abs() < 1e100), "the sums of info must be finite");
        Ok(())
    }

    pub fn add(&mut self, sums: &[v1::InfoSum]) {
        for v1::InfoSum { key, sum, count } in sums.iter().filter(|sum| sum.count > 0) {
            let has_room = self.means.len() < MAX_KEYS && key.chars().count() <= MAX_KEY_CHARACTERS;
            if has_room || self.means.contains_key(key) {
                self.means.entry(key.clone()).or_default().add_many(*sum, *count);
            } else if !std::mem::replace(&mut self.has_warned, true) {
                let start: String = key.chars().take(MAX_KEY_CHARACTERS).collect();
                tracing::warn!(
                    "info's key {start:?} is not logged, and maybe others: a run logs {MAX_KEYS} keys of up to \
                     {MAX_KEY_CHARACTERS} characters"
                );
            }
        }
    }

    /// Each metric's name and its mean since the last call, if it has been reported since.
    pub fn take(&mut self) -> Vec<(String, f64)> {
        self.means
            .iter_mut()
            .filter_map(|(key, mean)| Some((format!("info_{key}"), std::mem::take(mean).get()?)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(key: &str, sum: f64, count: u64) -> v1::InfoSum {
        v1::InfoSum { key: key.into(), sum, count }
    }

    #[test]
    fn reports_are_weighed_by_their_steps_and_keys_beyond_the_limits_are_left_out() {
        let mut means = InfoMeans::default();
        means.add(&[sum("heat", 1.0, 1), sum(&"x".repeat(101), 1.0, 1), sum("never", 5.0, 0), sum("heat", 9.0, 3)]);
        assert_eq!(means.take(), [("info_heat".to_owned(), 2.5)]);
        means.add(&(0..100).map(|number| sum(&format!("key {number}"), 1.0, 1)).collect::<Vec<_>>());
        means.add(&[sum("heat", 7.0, 1)]);
        let taken = means.take();
        assert_eq!((taken.len(), &taken[0]), (64, &("info_heat".to_owned(), 7.0)));
        assert!(InfoMeans::check(&[sum("heat", f64::NAN, 1)]).is_err());
    }
}
