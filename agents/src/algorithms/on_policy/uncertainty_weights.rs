//! Making states count less in the policy's step the more the critic's prediction there is in doubt.
//!
//! From "Normality-Guided Distributional Reinforcement Learning for Continuous Control" (Byun and Perrault).

use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::advantage::{gae, mean};
use super::state_critic::{CriticKind, CriticSettings};
use crate::base::settings::{positive, unit_interval};
use crate::data::rollouts::Rollout;

const MAX_TEMPERATURE: f32 = 4096.0;
const MAX_TRIES: usize = 60;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Certainty {
    rule: Rule,
    least: f32,
    target: f32,
    tolerance: f32,
    in_errors: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Rule {
    Off,
    Avoid,
    Seek,
}

impl Certainty {
    pub fn is_on(&self) -> bool {
        self.rule != Rule::Off
    }

    pub fn check(&self, critic: &CriticSettings) -> Result<(), Invalid> {
        unit_interval("certainty.least", self.least)?;
        positive("certainty.target", self.target)?;
        positive("certainty.tolerance", self.tolerance)?;
        require!(
            !self.is_on() || critic.kind == CriticKind::Normal || critic.members > 1,
            "certainty needs a measure of doubt: critic.kind = \"normal\", or several critic.members. Or set \
             certainty.rule = \"off\""
        );
        Ok(())
    }

    /// One for each row's doubt, by a temperature that brings their mean near the target. None if all are 1.
    pub fn weights(&self, doubts: impl FnOnce() -> Vec<f32>) -> Vec<f32> {
        if !self.is_on() {
            return Vec::new();
        }
        let doubts = doubts();
        let mut low = 0.0;
        let mut high = MAX_TEMPERATURE;
        for _ in 0..MAX_TRIES {
            let temperature = (low + high) / 2.0;
            let weight = |doubt: &f32| match self.rule {
                Rule::Seek => 0.5 + temperature * doubt,
                _ => self.least + 2.0 * (1.0 - self.least) / (1.0 + (temperature * doubt).exp()),
            };
            let weights: Vec<f32> = doubts.iter().map(weight).collect();
            let td_error = mean(&weights) - self.target;
            if td_error.abs() <= self.tolerance {
                return weights;
            }
            *(if (td_error > 0.0) == (self.rule == Rule::Avoid) { &mut low } else { &mut high }) = temperature;
        }
        vec![1.0; doubts.len()]
    }

    /// The policy's advantages, and the returns that the critic is fitted to.
    pub fn advantages(
        &self,
        rollout: &Rollout,
        values: [&[f32]; 2],
        lambda: f32,
        weights: &[f32],
    ) -> (Vec<f32>, Vec<f32>) {
        let weight = |row: usize| weights.get(row).copied().unwrap_or(1.0);
        let of_error = |row: usize| match rollout.is_cut[row] {
            _ if !self.in_errors || weights.is_empty() => 1.0,
            true => (weight(row) + rollout.discounts[row]) / 2.0,
            false => (weight(row) + rollout.discounts[row] * weight(row + 1)) / 2.0,
        };
        let advantages = gae(rollout, values, lambda, of_error);
        let returns = advantages.iter().zip(values[0]).map(|(advantage, value)| advantage + value).collect();
        let weighted = advantages
            .iter()
            .enumerate()
            .map(|(row, advantage)| advantage * if self.in_errors { 1.0 } else { weight(row) });
        (weighted.collect(), returns)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algorithms::on_policy::advantage::tests::{VALUES, worked};
    use crate::testing::{assert_close, tensor};

    const PAPERS: Certainty =
        Certainty { rule: Rule::Avoid, least: 0.5, target: 0.9, tolerance: 0.1, in_errors: false };

    #[test]
    fn the_search_stops_at_the_worked_temperatures_or_gives_up() {
        let weights = |certainty: Certainty, doubts: &[f32]| tensor::<1>(&certainty.weights(|| doubts.to_vec())[..]);
        let doubts = [0.0, 0.1, 1.0, 10.0];
        assert_close(weights(PAPERS, &doubts), &[1.0, 0.975021, 0.768941, 0.500045]);
        let at_three_sixteenths = doubts.map(|doubt| 0.5 + 1.0 / (1.0 + (0.1875 * doubt).exp()));
        assert_close(weights(Certainty { tolerance: 0.01, ..PAPERS }, &doubts), &at_three_sixteenths);
        assert_close(weights(Certainty { target: 0.2, ..PAPERS }, &doubts), &[1.0; 4]);
        assert_close(weights(Certainty { rule: Rule::Seek, ..PAPERS }, &doubts), &[0.5, 0.5125, 0.625, 1.75]);
    }

    #[test]
    fn weights_scale_the_advantages_alone_or_the_errors_and_so_the_returns_too() {
        for (in_errors, advantages, first_return) in
            [(false, [2.84432, 0.8 * 2.006, 0.6 * 2.3], 3.34432), (true, [2.26708, 1.4765, 1.725], 2.76708)]
        {
            let found =
                Certainty { in_errors, ..PAPERS }.advantages(&worked(0.9, false), VALUES, 0.8, &[1.0, 0.8, 0.6]);
            assert_close(tensor::<1>(&found.0[..]), &advantages);
            assert_close(tensor::<1>(&found.1[..1]), &[first_return]);
        }
    }
}
