//! Self-regularization: in place of a target network, take several steps on one batch while holding
//! the next state's values where they were.
//!
//! From "GRAC: Self-Guided and Self-Regularized Actor-Critic" (Shao et al.).

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::train_state::TrainState;
use crate::base::DeviceMetrics;
use crate::base::settings::{SharedSettings, not_negative, unit_interval};
use crate::nn::Network;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Anchor {
    max_steps: usize,
    weight: f32,
    stop_start: f32,
    stop_end: f32,
}

/// What a critic's step computes: its loss, the next state's values [M, B] if it is anchored, and anything else.
pub type Objective<T> = (Tensor<1>, Option<Tensor<2>>, T);

impl Anchor {
    pub fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let steps = self.max_steps;
        require!((1..=1000).contains(&steps), "anchor.max_steps is {steps}; it must be 1 to 1000");
        not_negative("anchor.weight", self.weight)?;
        unit_interval("anchor.stop_start", self.stop_start)?;
        unit_interval("anchor.stop_end", self.stop_end)?;
        if self.is_on() { shared.require_no_target("the anchor") } else { Ok(()) }
    }

    /// In a single step the anchor has no gradient.
    pub fn is_on(&self) -> bool {
        self.max_steps > 1
    }

    /// [`TrainState::gradient_step`], repeated. It gives what the first step found.
    pub fn gradient_step<N: Network, T>(
        &self,
        critic: &mut TrainState<N>,
        (learning_rate, progress): (f32, f32),
        metrics: &mut DeviceMetrics,
        mut objective: impl FnMut(&N) -> Objective<T>,
    ) -> (Tensor<1>, T) {
        let mut anchors = None;
        let mut step = || {
            critic.gradient_step(learning_rate, |critic| match objective(critic) {
                (loss, Some(next), found) => (loss + self.drift(next, &mut anchors), found),
                (loss, None, found) => (loss, found),
            })
        };
        let first = step();
        if self.is_on() {
            let steps = self.further_steps(progress, || step().0.into_scalar());
            metrics.record("critic_steps", first.0.full_like(steps as f32));
        }
        first
    }

    /// How far each member has moved from its own first values, which are never refreshed.
    fn drift(&self, next: Tensor<2>, anchors: &mut Option<Tensor<2>>) -> Tensor<1> {
        let anchors = anchors.get_or_insert_with(|| next.clone().inner());
        (next - anchors.clone()).square().mean_dim(1).sum() * self.weight
    }

    /// Steps until the loss has fallen well below the second step's. Gives the count, the first included.
    fn further_steps(&self, progress: f32, mut step: impl FnMut() -> f32) -> usize {
        let enough = step() * (self.stop_start + (self.stop_end - self.stop_start) * progress);
        (3..=self.max_steps).find(|_| step() < enough).unwrap_or(self.max_steps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::to_host;
    use crate::testing::{assert_close, gradient, tensor};

    #[test]
    fn plain_descent_stops_at_the_worked_steps() {
        for (stop, steps, end) in [(0.9, 5, 1.131775), (0.7, 12, 1.182531)] {
            let anchor = Anchor { max_steps: 12, weight: 1.0, stop_start: 0.0, stop_end: stop };
            let mut theta = tensor::<2>([[1.0]]);
            let mut anchors = None;
            let mut losses = Vec::new();
            let mut step = || {
                let mut loss =
                    |theta: Tensor<2>| (theta.clone() - 1.98).square().sum() + anchor.drift(theta * 2.0, &mut anchors);
                losses.push(to_host(loss(theta.clone()))[0]);
                theta = theta.clone() - gradient(theta.clone(), loss) * 0.02;
                losses[losses.len() - 1]
            };
            step();
            assert_eq!(anchor.further_steps(1.0, step), steps);
            assert_close(tensor::<1>(&losses[1..5]), &[0.891251, 0.846996, 0.818673, 0.800546]);
            assert_close(theta, &[end]);
        }
    }
}
