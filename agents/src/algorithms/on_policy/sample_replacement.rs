//! Sample replacement, SR(λ): the distribution of the λ-return, as particles that are carried backwards
//! through a rollout.
//!
//! From "GMAC: A Distributional Perspective on Actor-Critic Framework" (Nam, Kim and Park).

use crate::base::Random;
use crate::data::rollouts::Rollout;

/// A Gaussian's mean and standard deviation.
pub type Particle = [f32; 2];

/// One of a row's two observations.
#[derive(Clone, Copy)]
pub enum State {
    Current,
    Next,
}

/// For each row, the means of `count` particles and then their standard deviations.
///
/// `draw(state, row, slot, random)` gives a slot's particle from the critic's prediction for that state of that row.
pub fn targets(
    rollout: &Rollout,
    count: usize,
    lambda: f32,
    random: &mut Random,
    draw: impl Fn(State, usize, usize, &mut Random) -> Particle,
) -> Vec<f32> {
    let mut targets = vec![0.0; rollout.rewards.len() * 2 * count];
    let mut particles = vec![[0.0; 2]; count];
    for (row, target) in targets.chunks_mut(2 * count).enumerate().rev() {
        let (means, stds) = target.split_at_mut(count);
        let reward = rollout.rewards[row];
        let discount = rollout.discounts[row];
        for (slot, particle) in particles.iter_mut().enumerate() {
            let [next_mean, next_std] =
                if rollout.is_cut[row] { draw(State::Next, row, slot, random) } else { *particle };
            means[slot] = reward + discount * next_mean;
            stds[slot] = discount * next_std;
            let is_replaced = random.uniform(0.0, 1.0) >= lambda.into();
            *particle = if is_replaced { draw(State::Current, row, slot, random) } else { [means[slot], stds[slot]] };
        }
    }
    targets
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algorithms::on_policy::advantage::tests::worked;
    use crate::testing::random;

    const COUNT: usize = 20_000;

    /// The share of the row's particles that are each of these.
    fn frequencies<const N: usize>(rollout: &Rollout, lambda: f32, row: usize, particles: [Particle; N]) -> [f32; N] {
        let critic = [[0.5, 0.2], [1.0, 0.4], [1.5, 0.6], [2.0, 1.0]];
        let all = targets(rollout, COUNT, lambda, &mut random(), |state, row, _, _| critic[row + state as usize]);
        let (means, deviations) = all[row * 2 * COUNT..][..2 * COUNT].split_at(COUNT);
        particles.map(|[mean, deviation]| {
            let is_it = |(a, b): &(&f32, &f32)| (*a - mean).abs() + (*b - deviation).abs() < 1e-5;
            means.iter().zip(deviations).filter(is_it).count() as f32 / COUNT as f32
        })
    }

    #[test]
    fn the_first_target_holds_each_n_step_return_by_its_share() {
        let n_steps = [[4.078, 0.729], [2.215, 0.486], [1.9, 0.36]];
        assert_eq!(frequencies(&worked(0.9, false), 0.8, 2, [[3.8, 0.9]]), [1.0]);
        let actual = frequencies(&worked(0.9, false), 0.8, 0, n_steps);
        assert!(
            actual.iter().zip([0.64, 0.16, 0.2]).all(|(actual, share)| (actual - share).abs() < 0.01),
            "{actual:?}"
        );
        assert_eq!(
            [0.0, 1.0].map(|lambda| frequencies(&worked(0.9, false), lambda, 0, n_steps)),
            [[0.0, 0.0, 1.0], [1.0, 0.0, 0.0]]
        );
    }

    #[test]
    fn a_terminal_step_is_its_reward_and_nothing_crosses_a_cut() {
        assert_eq!(frequencies(&worked(0.0, false), 0.8, 2, [[2.0, 0.0]]), [1.0]);
        assert_eq!(frequencies(&worked(0.9, true), 1.0, 0, [[2.215, 0.486]]), [1.0]);
    }
}
