//! MC-CLT's weights, by which a state counts less in the policy's step the more uncertain the critic is of it.
//!
//! From ["Normality-Guided Distributional Reinforcement Learning for Continuous
//! Control"](https://arxiv.org/abs/2208.13125) (Byun and Perrault).

use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::advantage::{Gae, gae, mean, weighted_gae};
use super::state_critic::{CriticKind, CriticSettings};
use crate::base::settings::{positive, unit_interval};
use crate::data::rollouts::Rollout;

const MAX_TEMPERATURE: f32 = 4096.0;
const MAX_BISECTIONS: usize = 60;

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

    /// A weight for each row, at a temperature that brings the weights' mean near the target. All are 1 if bisection
    /// finds no such temperature.
    pub fn weights(&self, uncertainties: &[f32]) -> Vec<f32> {
        let mut low = 0.0;
        let mut high = MAX_TEMPERATURE;
        for _ in 0..MAX_BISECTIONS {
            let temperature = (low + high) / 2.0;
            let weights: Vec<f32> =
                uncertainties.iter().map(|&uncertainty| self.weight(uncertainty, temperature)).collect();
            let gap = mean(&weights) - self.target;
            if gap.abs() <= self.tolerance {
                return weights;
            }
            let weights_fall_with_temperature = self.rule == Rule::Avoid;
            if (gap > 0.0) == weights_fall_with_temperature {
                low = temperature;
            } else {
                high = temperature;
            }
        }
        vec![1.0; uncertainties.len()]
    }

    fn weight(&self, uncertainty: f32, temperature: f32) -> f32 {
        if self.rule == Rule::Seek {
            0.5 + temperature * uncertainty
        } else {
            self.least + 2.0 * (1.0 - self.least) / (1.0 + (temperature * uncertainty).exp())
        }
    }

    /// GAE with the `weights` on the advantages alone, or on the TD errors and so on the returns too.
    pub fn gae(&self, rollout: &Rollout, values: &[f32], next_values: &[f32], lambda: f32, weights: &[f32]) -> Gae {
        if self.in_errors {
            return weighted_gae(rollout, values, next_values, lambda, |row| {
                let next_weight = if rollout.is_cut[row] { 1.0 } else { weights.get(row + 1).copied().unwrap_or(1.0) };
                (weights[row] + rollout.discounts[row] * next_weight) / 2.0
            });
        }
        let Gae { mut advantages, returns } = gae(rollout, values, next_values, lambda);
        for (advantage, weight) in advantages.iter_mut().zip(weights) {
            *advantage *= weight;
        }
        Gae { advantages, returns }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algorithms::on_policy::advantage::tests::{NEXT_VALUES, VALUES, worked};
    use crate::testing::{assert_close, tensor};

    const PAPERS: Certainty =
        Certainty { rule: Rule::Avoid, least: 0.5, target: 0.9, tolerance: 0.1, in_errors: false };

    #[test]
    fn the_search_stops_at_the_worked_temperatures_or_gives_up() {
        let weights = |certainty: Certainty, uncertainties: &[f32]| tensor::<1>(&certainty.weights(uncertainties)[..]);
        let uncertainties = [0.0, 0.1, 1.0, 10.0];
        assert_close(weights(PAPERS, &uncertainties), &[1.0, 0.975021, 0.768941, 0.500045]);
        let at_three_sixteenths = uncertainties.map(|uncertainty| 0.5 + 1.0 / (1.0 + (0.1875 * uncertainty).exp()));
        assert_close(weights(Certainty { tolerance: 0.01, ..PAPERS }, &uncertainties), &at_three_sixteenths);
        assert_close(weights(Certainty { target: 0.2, ..PAPERS }, &uncertainties), &[1.0; 4]);
        assert_close(weights(Certainty { rule: Rule::Seek, ..PAPERS }, &uncertainties), &[0.5, 0.5125, 0.625, 1.75]);
    }

    #[test]
    fn weights_scale_the_advantages_alone_or_the_errors_and_so_the_returns_too() {
        for (in_errors, advantages, first_return) in
            [(false, [2.84432, 0.8 * 2.006, 0.6 * 2.3], 3.34432), (true, [2.26708, 1.4765, 1.725], 2.76708)]
        {
            let actual =
                Certainty { in_errors, ..PAPERS }.gae(&worked(0.9, false), VALUES, NEXT_VALUES, 0.8, &[1.0, 0.8, 0.6]);
            assert_close(tensor::<1>(&actual.advantages[..]), &advantages);
            assert_close(tensor::<1>(&actual.returns[..1]), &[first_return]);
        }
    }
}
