//! An episode's n-step returns, and the advantages that come from tracking a quantile through it.

use crate::base::Random;

/// Once less than this weight is left for longer n-step returns, the last one takes all of it.
const MIN_WEIGHT: f32 = 0.005;

pub struct Episode<'a> {
    pub rewards: &'a [f32],
    pub gamma: f32,
    pub lambda: f32,
}

/// An n-step return, without the value that it bootstraps from.
#[derive(Clone, Copy)]
pub struct NStep {
    /// The step whose state it bootstraps from.
    pub end: usize,
    /// The sum of its discounted rewards.
    pub reward: f32,
    /// The discount of what follows.
    pub discount: f32,
}

impl NStep {
    /// The return of no steps from `step`.
    fn empty(step: usize) -> Self {
        Self { end: step, reward: 0.0, discount: 1.0 }
    }

    fn bootstrap(self, value: f32) -> f32 {
        self.reward + self.discount * value
    }
}

impl Episode<'_> {
    /// The discounted return from each step on, if the last state is worth `last_value`.
    pub fn returns_to_go(&self, last_value: f32) -> Vec<f32> {
        let mut returns = vec![0.0; self.rewards.len()];
        let mut later = last_value;
        for (to_go, reward) in returns.iter_mut().zip(self.rewards).rev() {
            *to_go = reward + self.gamma * later;
            later = *to_go;
        }
        returns
    }

    /// Each n-step return from `step`, with its weight in the λ-return. The weights sum to 1.
    fn n_steps(&self, step: usize) -> impl Iterator<Item = (NStep, f32)> {
        let mut n_step = NStep::empty(step);
        let mut weight_left = 1.0;
        self.rewards[step..].iter().map_while(move |reward| {
            if weight_left <= 0.0 {
                return None;
            }
            n_step.end += 1;
            n_step.reward += n_step.discount * reward;
            n_step.discount *= self.gamma;
            let has_longer = n_step.end < self.rewards.len() && weight_left * self.lambda >= MIN_WEIGHT;
            let weight = if has_longer { weight_left * (1.0 - self.lambda) } else { weight_left };
            weight_left -= weight;
            Some((n_step, weight))
        })
    }

    /// Draws one of the n-step returns from `step`, by their weights in the λ-return.
    pub fn draw_n_step(&self, step: usize, random: &mut Random) -> NStep {
        let mut left = random.uniform(0.0, 1.0) as f32;
        let mut drawn = NStep::empty(step);
        for (n_step, weight) in self.n_steps(step) {
            drawn = n_step;
            left -= weight;
            if left < 0.0 {
                break;
            }
        }
        drawn
    }

    /// A_t for each step, starting from the quantile at `level`. `values` has each state's rising quantiles, the last
    /// state's too. No recursion can stand in for the sum over n, as [`quantile_gradient`] is not linear.
    pub fn quantile_advantages(&self, values: &[&[f32]], mut level: usize, kappa: f32, nearest: bool) -> Vec<f32> {
        let levels = values[0].len();
        let mut advantages = Vec::with_capacity(self.rewards.len());
        for (step, reward) in self.rewards.iter().enumerate() {
            let fraction = (level as f32 + 0.5) / levels as f32;
            let quantile = values[step][level];
            let weighted_gradient = |(n_step, weight): (NStep, f32)| {
                let errors = values[n_step.end].iter().map(|&value| n_step.bootstrap(value) - quantile);
                weight * errors.map(|error| quantile_gradient(error, fraction, kappa)).sum::<f32>()
            };
            advantages.push(self.n_steps(step).map(weighted_gradient).sum::<f32>() / levels as f32);

            // A lucky reward lowers the level that is tracked, and an unlucky one raises it.
            let still_needed = (quantile - reward) / self.gamma;
            level = level_of(still_needed, values[step + 1], nearest);
        }
        advantages
    }
}

/// The lowest level whose quantile reaches `value`, or with `nearest` the level whose quantile is nearest to it.
fn level_of(value: f32, quantiles: &[f32], nearest: bool) -> usize {
    let level = quantiles.partition_point(|&quantile| quantile < value).min(quantiles.len() - 1);
    let takes_lower = nearest && level > 0 && value - quantiles[level - 1] < quantiles[level] - value;
    if takes_lower { level - 1 } else { level }
}

/// The quantile loss's gradient in the `error`, by which a target is above the quantile. A `kappa` above 0 softens the
/// step at 0, and tilts both sides.
fn quantile_gradient(error: f32, fraction: f32, kappa: f32) -> f32 {
    let size = if error.abs() < kappa { error.abs() / kappa } else { 1.0 + kappa * (error.abs() - kappa) };
    size * if error < 0.0 { fraction - 1.0 } else { fraction }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nn::Array;
    use crate::testing::{assert_close, random, tensor};
    use crate::value::distributional::testing::even;
    use crate::value::distributional::{midpoints, quantile_loss};

    const WORKED: Episode<'_> = Episode { rewards: &[-0.5, 1.0, 1.5], gamma: 0.9, lambda: 0.5 };
    const VALUES: [[f32; 4]; 4] = [[0.0, 1.0, 2.0, 3.0], [-1.0, 0.5, 2.0, 4.0], [-2.0, 0.0, 1.0, 3.0], [0.0; 4]];

    #[test]
    fn advantages_and_the_soft_pull_match_the_worked_numbers() {
        let values = VALUES.each_ref().map(|row| &row[..]);
        assert_close(tensor::<1>(&WORKED.quantile_advantages(&values, 1, 0.0, false)[..]), &[0.0, 0.25, -0.125]);
        // The last level is 2, whose quantile of 1 is below the reward.
        assert_close(tensor::<1>(&WORKED.quantile_advantages(&values, 1, 0.0, true)[..]), &[0.0, 0.25, 0.625]);
        assert_close(
            tensor::<1>([-2.0, -0.25, 0.25, 2.0].map(|error| quantile_gradient(error, 0.25, 0.5))),
            &[-1.3125, -0.375, 0.125, 0.4375],
        );
    }

    #[test]
    fn spans_are_drawn_by_their_weights_and_so_give_the_worked_critic_losses() {
        let loss = |step: usize, n_step: NStep| {
            let predicted = tensor::<3>([[VALUES[step]]]);
            quantile_loss(
                predicted.clone(),
                predicted.constant(&midpoints(4)),
                &even(VALUES[n_step.end].map(|value| n_step.bootstrap(value))),
                0.0,
            )
        };
        for (step, expected) in [0.454219, 0.434375, 0.375].into_iter().enumerate() {
            assert_close(
                WORKED.n_steps(step).map(|(n_step, weight)| loss(step, n_step) * weight).reduce(|a, b| a + b).unwrap(),
                &[expected],
            );
        }
        let mut random = random();
        let mut frequencies = [0.0f32; 4];
        for _ in 0..20_000 {
            frequencies[WORKED.draw_n_step(0, &mut random).end] += 1.0 / 20_000.0;
        }
        assert!(
            frequencies.iter().zip([0.0, 0.5, 0.25, 0.25]).all(|(actual, expected)| (actual - expected).abs() < 0.01),
            "{frequencies:?}"
        );
    }
}
