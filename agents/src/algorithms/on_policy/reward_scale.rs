//! Dividing rewards by the running deviation of the discounted return. They are not centered.

use burn::tensor::Device;
use serde::{Deserialize, Serialize};

use crate::data::rollouts::Rollout;
use crate::nn::Weights;

const LIMIT: f32 = 10.0;

#[derive(Serialize, Deserialize)]
pub struct RewardScale {
    is_on: bool,
    count: f64,
    mean: f64,
    /// The sum of squared distances from the mean.
    squares: f64,
}

impl RewardScale {
    pub fn new(is_on: bool) -> Self {
        Self { is_on, count: 0.0, mean: 0.0, squares: 0.0 }
    }

    /// 1 while it is off, or all returns have been alike.
    pub fn deviation(&self) -> f32 {
        if self.squares > 0.0 { (self.squares / self.count + 1e-8).sqrt() as f32 } else { 1.0 }
    }

    /// It takes this round's returns into account first.
    pub fn scaled(&mut self, rollout: &Rollout) -> Vec<f32> {
        if !self.is_on {
            return rollout.rewards.clone();
        }
        for run in rollout.runs() {
            let mut so_far = 0.0;
            let mut discount = 0.0;
            for row in run {
                (so_far, discount) =
                    (so_far * discount + f64::from(rollout.rewards[row]), rollout.discounts[row].into());
                let gap = so_far - self.mean;
                self.count += 1.0;
                self.mean += gap / self.count;
                self.squares += gap * (so_far - self.mean);
            }
        }
        rollout.rewards.iter().map(|reward| (reward / self.deviation()).clamp(-LIMIT, LIMIT)).collect()
    }

    /// So that it travels with the policy.
    pub fn as_weights(&self) -> Option<Weights> {
        self.is_on.then(|| Weights::vector("reward.deviation", &[self.deviation()], &Device::flex()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, tensor};

    #[test]
    fn the_running_return_starts_again_after_a_cut() {
        // The returns so far are 2, 4 and 0.
        let rollout = Rollout {
            rewards: vec![2.0, 3.0, 0.0],
            discounts: vec![0.5; 3],
            is_cut: vec![false, true, true],
            ..Rollout::default()
        };
        assert_close(tensor::<1>(&RewardScale::new(true).scaled(&rollout)[..]) * (8f32 / 3.0).sqrt(), &rollout.rewards);
        assert_eq!(RewardScale::new(false).scaled(&rollout), rollout.rewards);
    }
}
