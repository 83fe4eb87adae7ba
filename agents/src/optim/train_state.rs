//! A network with its optimizer and, if it has any, its lagging target copies.

use burn::tensor::Tensor;
use covey_kernels::{OptimizerKind, OptimizerStep};
use covey_proto::Invalid;

use super::step::{clip, compose};
use super::targets::Targets;
use crate::base::settings::{OptimizerSettings, TargetSettings};
use crate::nn::{Network, StateVisitor};

pub struct TrainState<N> {
    /// A constant outside [`Self::gradient_step`]: other losses pass through it without training it.
    pub online: N,
    targets: Targets<N>,
    settings: OptimizerSettings,
    /// For each block, running means of the gradient and of its square.
    moments: Vec<[Tensor<2>; 2]>,
    steps: u64,
}

impl<N: Network> TrainState<N> {
    pub fn new(mut online: N, settings: OptimizerSettings) -> Self {
        let zeros = |values: &Tensor<2>| [values.zeros_like(), values.zeros_like()];
        let moments = online.blocks().into_iter().map(|block| zeros(&block.values)).collect();
        Self { targets: Targets::new(&online, TargetSettings::single(1.0, 0)), online, settings, moments, steps: 0 }
    }

    /// Adds the target copies, which start as exact ones, unless the settings ask for none.
    pub fn with_target(mut self, settings: TargetSettings) -> Self {
        self.targets = Targets::new(&self.online, settings);
        self
    }

    /// The network to bootstrap from: the online one if there is no other.
    pub fn target(&self) -> &N {
        &self.targets()[0]
    }

    /// The same and any older copies.
    pub fn targets(&self) -> &[N] {
        if self.targets.copies.is_empty() { std::slice::from_ref(&self.online) } else { &self.targets.copies }
    }

    #[cfg(test)]
    pub fn targets_mut(&mut self) -> &mut [N] {
        &mut self.targets.copies
    }

    /// Takes one step down the loss that `objective` computes from the network, and moves the
    /// targets that are due. Returns the loss and whatever else `objective` found.
    pub fn gradient_step<T>(
        &mut self,
        learning_rate: f32,
        objective: impl FnOnce(&N) -> (Tensor<1>, T),
    ) -> (Tensor<1>, T) {
        let (gradients, outcome) = self.gradients(objective);
        self.apply(gradients, learning_rate);
        outcome
    }

    /// One for each block.
    pub fn gradients<T>(&self, objective: impl FnOnce(&N) -> (Tensor<1>, T)) -> (Vec<Tensor<2>>, (Tensor<1>, T)) {
        gradients_of(&self.online, objective)
    }

    /// [`Self::gradient_step`], unless `objective` finds that it is time to stop. True if it stepped.
    pub fn gradient_step_if(&mut self, learning_rate: f32, objective: impl FnOnce(&N) -> Option<Tensor<1>>) -> bool {
        gradients_if(&self.online, objective).map(|gradients| self.apply(gradients, learning_rate)).is_some()
    }

    pub fn visit_state(&mut self, name: &str, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { online, targets, settings: _, moments, steps } = self;
        visitor.network(&format!("{name}.online"), online)?;
        targets.visit_state(name, visitor)?;
        for (index, [mean, square]) in moments.iter_mut().enumerate() {
            visitor.tensor(&format!("{name}.mean.{index}"), mean)?;
            visitor.tensor(&format!("{name}.square.{index}"), square)?;
        }
        visitor.value(&format!("{name}.steps"), steps)
    }

    pub fn apply(&mut self, gradients: Vec<Tensor<2>>, learning_rate: f32) {
        self.apply_clipped(clip(gradients, self.settings.max_gradient_norm), learning_rate);
    }

    fn apply_clipped(&mut self, gradients: Vec<Tensor<2>>, learning_rate: f32) {
        self.steps += 1;
        let OptimizerSettings { kind, epsilon, weight_decay, .. } = self.settings;
        let decays: [f32; 2] = match kind {
            OptimizerKind::Adam => [0.9, 0.999],
            OptimizerKind::Rmsprop => [0.95, 0.95],
        };
        let corrections = decays.map(|decay| (1.0 - f64::from(decay).powf(self.steps as f64)).recip() as f32);
        let polyak = self.targets.settings.polyak;
        let previous_first = self.targets.first_if_chained();
        let mut targets = self.targets.first_if_due(self.steps).into_iter().flat_map(Network::blocks);
        for ((block, moments), gradient) in self.online.blocks().into_iter().zip(&mut self.moments).zip(gradients) {
            let learning_rate = learning_rate * block.rate_share;
            let step = OptimizerStep {
                kind,
                learning_rate,
                epsilon,
                decays,
                corrections,
                shrink: 1.0 - learning_rate * weight_decay,
                polyak,
            };
            let mut target = targets.next().map(|block| &mut block.values);
            if !covey_kernels::optimize(step, &mut block.values, moments, target.as_deref_mut(), &gradient) {
                compose(step, &mut block.values, moments, target, gradient);
            }
        }
        drop(targets);
        self.targets.move_older(self.steps, &self.online, previous_first);
    }
}

/// [`TrainState::gradient_step_if`] for two networks with one loss and one limit on their gradient. Each has its rate.
pub fn joint_gradient_step<A: Network, B: Network>(
    first: &mut TrainState<A>,
    first_rate: f32,
    second: &mut TrainState<B>,
    second_rate: f32,
    objective: impl FnOnce(&(A, B)) -> Option<Tensor<1>>,
) -> bool {
    let Some(gradients) = gradients_if(&(first.online.clone(), second.online.clone()), objective) else { return false };
    let mut gradients = clip(gradients, first.settings.max_gradient_norm);
    second.apply_clipped(gradients.split_off(first.moments.len()), second_rate);
    first.apply_clipped(gradients, first_rate);
    true
}

/// One for each block, with the loss and whatever else `objective` found.
pub fn gradients_of<N: Network, T>(
    network: &N,
    objective: impl FnOnce(&N) -> (Tensor<1>, T),
) -> (Vec<Tensor<2>>, (Tensor<1>, T)) {
    let tracked = network.map(|values| values.autodiff().require_grad());
    let (loss, found) = objective(&tracked);
    (backward(&loss, tracked), (loss.inner(), found))
}

fn gradients_if<N: Network>(network: &N, objective: impl FnOnce(&N) -> Option<Tensor<1>>) -> Option<Vec<Tensor<2>>> {
    let tracked = network.map(|values| values.autodiff().require_grad());
    objective(&tracked).map(|loss| backward(&loss, tracked))
}

fn backward(loss: &Tensor<1>, mut tracked: impl Network) -> Vec<Tensor<2>> {
    let mut tape = loss.backward();
    let mut gradient =
        |values: &Tensor<2>| values.grad_remove(&mut tape).unwrap_or_else(|| values.clone().inner().zeros_like());
    tracked.blocks().into_iter().map(|block| gradient(&block.values)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nn::Weights;
    use crate::testing::{ADAM, assert_close, device, tensor};

    fn trained(settings: OptimizerSettings) -> TrainState<Weights> {
        TrainState::new(Weights::vector("w", &[1.0, -2.0], &device()), settings)
    }

    fn step_on_squares(net: &mut TrainState<Weights>) {
        net.gradient_step(0.1, |weights| (weights.values.clone().square().sum(), ()));
    }

    #[test]
    fn three_steps_match_pytorch() {
        let cases = [
            (ADAM, [0.701586, -1.700623]),
            (OptimizerSettings { weight_decay: 0.5, ..ADAM }, [0.574974, -1.431025]),
            (OptimizerSettings { kind: OptimizerKind::Rmsprop, epsilon: 0.01, ..ADAM }, [0.192091, -1.037168]),
        ];
        for (settings, expected) in cases {
            let mut net = trained(settings);
            (0..3).for_each(|_| step_on_squares(&mut net));
            assert_close(net.online.values, &expected);
        }
    }

    #[test]
    fn the_target_keeps_most_of_its_old_self() {
        let mut net = trained(ADAM).with_target(TargetSettings::single(0.005, 1));
        step_on_squares(&mut net);
        assert_close(net.target().values.clone(), &[0.9995, -1.9995]);
    }

    #[test]
    fn a_hard_target_moves_only_when_it_is_due() {
        let mut net = trained(ADAM).with_target(TargetSettings::single(1.0, 3));
        (0..2).for_each(|_| step_on_squares(&mut net));
        assert_close(net.target().values.clone(), &[1.0, -2.0]);
        step_on_squares(&mut net);
        assert_close(net.target().values.clone(), &[0.701586, -1.700623]);
    }

    #[test]
    fn pruning_copies_hold_the_weights_of_the_worked_updates() {
        let direct = [(7, [6, 4, 6]), (11, [10, 8, 6]), (12, [12, 12, 12])];
        for (chained, cases) in [(false, direct), (true, [(7, [6, 2, 2]), (11, [10, 6, 2]), (12, [12, 10, 6])])] {
            let mut net =
                trained(ADAM).with_target(TargetSettings { copies: 3, chained, ..TargetSettings::single(1.0, 2) });
            let mut history = vec![net.online.snapshot()];
            for (updates, held) in cases {
                while history.len() <= updates {
                    step_on_squares(&mut net);
                    history.push(net.online.snapshot());
                }
                assert!(
                    net.targets().iter().map(Network::snapshot).eq(held.map(|update| history[update].clone())),
                    "{updates}"
                );
            }
        }
    }

    #[test]
    fn the_norm_is_clipped_over_all_blocks_together() {
        let clipped = |max_norm| Tensor::cat(clip(vec![tensor([[3.0]]), tensor([[4.0]])], max_norm), 1);
        assert_close(clipped(1.0), &[0.6, 0.8]);
        assert_close(clipped(10.0), &[3.0, 4.0]);
    }
}
