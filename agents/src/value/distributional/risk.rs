//! Risk measures: one number for a distribution of returns, which may weigh its bad end more.
//!
//! They are used as in "DSAC: Distributional Soft Actor-Critic for Risk-Sensitive Reinforcement Learning" (Ma et al.).
//!
//! Three of them distort the cumulative probability τ by a function g, and take the mean under the new weights. With
//! β as the level, and τ_i as the probability of the atoms up to z_i:
//!
//! ```text
//! distorted mean       Σ_i z_i (g(τ_i) - g(τ_(i-1)))
//!   cvar               g(τ) = min(τ / β, 1)
//!   wang               g(τ) = Φ(Φ⁻¹(τ) + β)
//!   cpw                g(τ) = τ^β / (τ^β + (1 - τ)^β)^(1 / β)
//! mean-semideviation   E[Z] - β sqrt(E[max(E[Z] - Z, 0)²])
//! ```

use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::{Fractions, ReturnDistribution, normal, widths_between};
use crate::base::settings::OrAuto;
use crate::nn::{Array, Function};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Measure {
    Mean,
    Cvar,
    Wang,
    Cpw,
    MeanSemideviation,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Risk {
    measure: Measure,
    level: OrAuto<f32>,
}

impl Risk {
    pub const NEUTRAL: Self = Self { measure: Measure::Mean, level: OrAuto(None) };

    pub fn is_neutral(&self) -> bool {
        self.measure == Measure::Mean
    }

    fn level(&self) -> f32 {
        self.level.0.unwrap_or(match self.measure {
            Measure::Cvar => 0.25,
            Measure::Wang => 0.75,
            Measure::Cpw => 0.71,
            Measure::Mean | Measure::MeanSemideviation => 1.0,
        })
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let level = self.level();
        let range = match self.measure {
            Measure::Cvar => 0.001..=1.0,
            // Below 0.28 its distortion falls in places.
            Measure::Cpw => 0.28..=4.0,
            _ => -4.0..=4.0,
        };
        let low = range.start();
        let high = range.end();
        require!(range.contains(&level), "risk.level is {level}; for this measure it must be {low} to {high}");
        Ok(())
    }

    /// The measure of each distribution, [M, R, 1].
    pub fn of<T: Array>(&self, returns: &ReturnDistribution<T>) -> T {
        let level = self.level();
        // The last cumulative probability is always 1, so it is left out.
        let cuts = || returns.weights.clone().cumsum(2).narrow(2, 0, returns.count - 1);
        let distorted = match self.measure {
            Measure::Mean => return returns.mean(),
            Measure::MeanSemideviation => {
                let shortfall = |above_mean: T| (above_mean * -1.0).elementwise(Function::Relu);
                return returns.mean() - returns.deviation(shortfall) * level;
            }
            Measure::Cvar => (cuts() * level.recip()).clip(0.0, 1.0),
            Measure::Wang => normal::cdf(normal::quantile(cuts()) + level),
            Measure::Cpw => {
                let cuts = cuts().clip(normal::MARGIN, 1.0 - normal::MARGIN);
                let below = cuts.clone().powf(level);
                below.clone() / (below + cuts.complement().powf(level)).powf(level.recip())
            }
        };
        // Differences of the distortion sum to 1, which its derivatives at the midpoints would not.
        returns.values.clone().dot(widths_between(distorted, returns.count))
    }

    /// The fractions g⁻¹(τ), at which the plain mean is this measure, if g has an inverse in closed form.
    pub fn moved(&self, fractions: &Fractions) -> Option<Fractions> {
        let taus = match self.measure {
            Measure::Cvar => fractions.taus.clone() * self.level(),
            Measure::Wang => normal::cdf(normal::quantile(fractions.taus.clone()) - self.level()),
            _ => return None,
        };
        Some(Fractions { taus, ..fractions.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::to_host;
    use crate::testing::{assert_close, gradient, tensor};
    use crate::value::distributional::testing::{atoms, on_grid};

    const VALUES: [f32; 4] = [-2.0, 0.0, 1.0, 3.0];
    const WIDTHS: [f32; 4] = [0.1, 0.25, 0.5, 0.15];

    fn risk(measure: Measure, level: Option<f32>) -> Risk {
        Risk { measure, level: OrAuto(level) }
    }

    #[test]
    fn each_measure_gives_the_worked_value_for_quantiles_and_for_a_grid_and_follows_a_shift() {
        let cases = [
            (Measure::Mean, None, 0.75),
            (Measure::MeanSemideviation, None, -0.197035),
            (Measure::Cvar, None, -0.8),
            (Measure::Cvar, Some(0.75), 0.266667),
            (Measure::Wang, None, -0.163332),
            (Measure::Cpw, None, 0.844664),
            (Measure::Cvar, Some(1.0), 0.75),
            (Measure::Wang, Some(0.0), 0.75),
            (Measure::Cpw, Some(1.0), 0.75),
            (Measure::MeanSemideviation, Some(0.0), 0.75),
        ];
        for (measure, level, value) in cases {
            let shifted = VALUES.map(|value| value + 2.0);
            assert_close(risk(measure, level).of(&atoms([VALUES, shifted], WIDTHS)), &[value, value + 2.0]);
            assert_close(risk(measure, level).of(&on_grid(VALUES, [WIDTHS])), &[value]);
        }
    }

    #[test]
    fn cvar_and_wang_move_the_median_down() {
        let median = Fractions::of_widths(tensor::<3>([[[1.0]]]));
        assert_close(risk(Measure::Wang, None).moved(&median).unwrap().taus, &[0.226627]);
        assert_close(risk(Measure::Cvar, None).moved(&median).unwrap().taus, &[0.125]);
    }

    #[test]
    fn a_certain_return_has_a_finite_gradient_under_every_measure() {
        for measure in [Measure::Cvar, Measure::Wang, Measure::Cpw, Measure::MeanSemideviation] {
            let of = |weights| risk(measure, None).of(&ReturnDistribution { weights, ..on_grid(VALUES, [WIDTHS]) });
            assert!(to_host(gradient(tensor([[[0.0, 1.0, 0.0, 0.0]]]), of)).iter().all(|value| value.is_finite()));
        }
    }
}
