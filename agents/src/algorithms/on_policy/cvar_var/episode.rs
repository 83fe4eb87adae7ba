//! Following a quantile through one episode, and what each step did to it.

use crate::base::Random;

/// Longer returns than those that weigh this much are given to the last of them.
const LEAST_WEIGHT: f32 = 0.005;

pub struct Episode<'a> {
    pub rewards: &'a [f32],
    pub gamma: f32,
    pub lambda: f32,
}

/// The step that an n-step return ends at, its discounted rewards, and the discount of what follows.
pub type Span = (usize, f32, f32);

impl Episode<'_> {
    /// From each step on, if the last state is worth `last`.
    pub fn returns_to_go(&self, mut last: f32) -> Vec<f32> {
        let mut returns = vec![0.0; self.rewards.len()];
        for (earned, reward) in returns.iter_mut().zip(self.rewards).rev() {
            last = reward + self.gamma * last;
            *earned = last;
        }
        returns
    }

    /// Each n-step return from `step`, with its weight in the lambda-return. The weights sum to 1.
    fn spans(&self, step: usize) -> impl Iterator<Item = (Span, f32)> {
        let mut sum = 0.0;
        let mut discount = 1.0;
        let mut left = 1.0;
        (step..self.rewards.len()).map_while(move |last| {
            let goes_on = last + 1 < self.rewards.len() && left * self.lambda >= LEAST_WEIGHT;
            let weight = if goes_on { left * (1.0 - self.lambda) } else { left };
            let is_owed = left > 0.0;
            (sum, discount, left) = (sum + discount * self.rewards[last], discount * self.gamma, left - weight);
            is_owed.then_some(((last + 1, sum, discount), weight))
        })
    }

    pub fn draw_span(&self, step: usize, random: &mut Random) -> Span {
        let mut left = random.uniform(0.0, 1.0) as f32;
        let mut drawn = (step, 0.0, 1.0);
        for (span, weight) in self.spans(step) {
            (drawn, left) = (span, left - weight);
            if left < 0.0 {
                break;
            }
        }
        drawn
    }

    /// `values` has each state's rising quantiles, the last state's too. A lucky reward lowers the level that is
    /// followed, and an unlucky one raises it. No recursion can stand in for the sum, as `pull` is not linear.
    pub fn quantile_advantages(&self, values: &[&[f32]], mut level: usize, kappa: f32, nearest: bool) -> Vec<f32> {
        let levels = values[0].len();
        let advantage = |(step, reward): (usize, &f32)| {
            let fraction = (level as f32 + 0.5) / levels as f32;
            let followed = values[step][level];
            let next = values[step + 1];
            let needed = (followed - reward) / self.gamma;
            level = next.partition_point(|&value| value < needed).min(levels - 1);
            level -= usize::from(nearest && level > 0 && needed - next[level - 1] < next[level] - needed);
            let of_span = |((end, sum, discount), weight): (Span, f32)| {
                weight
                    * values[end]
                        .iter()
                        .map(|value| pull(sum + discount * value - followed, fraction, kappa))
                        .sum::<f32>()
            };
            self.spans(step).map(of_span).sum::<f32>() / levels as f32
        };
        self.rewards.iter().enumerate().map(advantage).collect()
    }
}

/// How a target this far above a quantile pulls on it. A `kappa` above 0 softens the step at 0, and tilts both sides.
fn pull(gap: f32, fraction: f32, kappa: f32) -> f32 {
    let size = if gap.abs() < kappa { gap.abs() / kappa } else { 1.0 + kappa * (gap.abs() - kappa) };
    size * if gap < 0.0 { fraction - 1.0 } else { fraction }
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
            tensor::<1>([-2.0, -0.25, 0.25, 2.0].map(|gap| pull(gap, 0.25, 0.5))),
            &[-1.3125, -0.375, 0.125, 0.4375],
        );
    }

    #[test]
    fn spans_are_drawn_by_their_weights_and_so_give_the_worked_critic_losses() {
        let loss = |step: usize, (end, sum, discount): Span| {
            let own = tensor::<3>([[VALUES[step]]]);
            quantile_loss(
                own.clone(),
                own.constant(&midpoints(4)),
                &even(VALUES[end].map(|value| sum + discount * value)),
                0.0,
            )
        };
        for (step, expected) in [0.454219, 0.434375, 0.375].into_iter().enumerate() {
            assert_close(
                WORKED.spans(step).map(|(span, weight)| loss(step, span) * weight).reduce(|a, b| a + b).unwrap(),
                &[expected],
            );
        }
        let mut random = random();
        let mut shares = [0.0f32; 4];
        (0..20_000).for_each(|_| shares[WORKED.draw_span(0, &mut random).0] += 1.0 / 20_000.0);
        assert!(
            shares.iter().zip([0.0, 0.5, 0.25, 0.25]).all(|(found, share)| (found - share).abs() < 0.01),
            "{shares:?}"
        );
    }
}
