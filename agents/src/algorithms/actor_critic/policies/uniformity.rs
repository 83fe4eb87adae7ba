//! Exploration for a policy with no density: a penalty on how far its samples are from uniform ones.
//!
//! From "PACER: A Fully Push-forward-based Distributional Reinforcement Learning Algorithm" (Bai et al.).

use burn::tensor::Tensor;
use covey_kernels::LEAST_SQUARE;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use crate::base::settings::{OptimizerSettings, not_negative, positive};
use crate::base::{DeviceMetrics, Random, to_device};
use crate::data::AgentSpec;
use crate::nn::{StateVisitor, Weights, with_gradient_of};
use crate::optim::TrainState;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Settings {
    distance: Distance,
    pub samples: usize,
    weight: f32,
    adapt: bool,
    weight_range: [f32; 2],
    blur: f32,
    rounds: usize,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Distance {
    Mmd,
    Sinkhorn,
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        let Self { samples, rounds, weight_range: [low, high], .. } = *self;
        require!((2..=1024).contains(&samples), "uniformity.samples is {samples}; it must be 2 to 1024");
        require!((1..=1000).contains(&rounds), "uniformity.rounds is {rounds}; it must be 1 to 1000");
        require!(0.0 <= low && low <= high, "uniformity.weight_range is [{low}, {high}]; it must rise from 0 or more");
        not_negative("uniformity.weight", self.weight)?;
        positive("uniformity.blur", self.blur)
    }
}

pub struct Uniformity {
    settings: Settings,
    /// The penalty's weight, and the budget for the distance that an adaptive weight keeps to.
    dials: TrainState<Weights>,
    has_budget: bool,
}

impl Uniformity {
    pub fn new(spec: &AgentSpec, settings: Settings) -> Self {
        let dials = Weights::vector("uniformity", &[settings.weight, 0.0], &spec.device);
        let optimizer = OptimizerSettings { weight_decay: 0.0, ..spec.settings.optimizer };
        Self { settings, dials: TrainState::new(dials, optimizer), has_budget: false }
    }

    /// For each row. 0 if there is no penalty.
    pub fn samples(&self) -> usize {
        if self.settings.weight > 0.0 || self.settings.adapt { self.settings.samples } else { 0 }
    }

    /// [1].
    pub fn weight(&self) -> Tensor<1> {
        self.dials.online.values.clone().flatten::<1>(0, 1).narrow(0, 0, 1)
    }

    /// The mean over rows, from `actions` [1, B * samples, A].
    pub fn distance(&self, actions: Tensor<3>, random: &mut Random) -> Tensor<1> {
        let [_, count, width] = actions.dims();
        let Settings { samples, blur, rounds, .. } = self.settings;
        let shape = [1, count / samples, width * samples];
        let own = actions.reshape([count / samples, samples, width]).swap_dims(1, 2).reshape(shape);
        let uniform = (0..count * width).map(|_| random.uniform(-1.0, 1.0) as f32).collect();
        let clouds = [&own, &to_device(uniform, shape, &own.device().inner())];
        let distances = match self.settings.distance {
            Distance::Mmd => covey_kernels::energy(clouds, samples).unwrap_or_else(|| energy(clouds, samples)),
            Distance::Sinkhorn => covey_kernels::sinkhorn(clouds, samples, blur, rounds)
                .unwrap_or_else(|| sinkhorn(clouds, samples, (blur, rounds))),
        };
        distances.mean()
    }

    /// Takes each step's mean `distance`. The first becomes the budget.
    pub fn adapt(&mut self, distance: Tensor<1>, learning_rate: f32, metrics: &mut DeviceMetrics) {
        if self.settings.adapt {
            if !std::mem::replace(&mut self.has_budget, true) {
                self.dials.online.values = Tensor::cat(vec![self.weight(), distance.clone()], 0).unsqueeze();
            }
            let slopes = slopes(self.dials.online.values.clone(), distance.clone(), self.settings.weight_range);
            self.dials.apply(vec![slopes], learning_rate);
            self.dials.online.values.inplace(|dials| dials.clamp_min(0.0));
        }
        metrics.record("uniform_distance", distance);
        metrics.record("alpha", self.weight());
    }

    pub fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        self.dials.visit_state("uniformity", visitor)?;
        visitor.value("uniformity.has_budget", &mut self.has_budget)
    }
}

/// The weight rises while the distance is over budget, and the budget gives way when the weight leaves its range.
fn slopes(dials: Tensor<2>, distance: Tensor<1>, [low, high]: [f32; 2]) -> Tensor<2> {
    let [weight, budget] = [0, 1].map(|index| dials.clone().narrow(1, index, 1));
    let of_budget = -((weight.clone() - high).sign() + (weight - low).sign());
    Tensor::cat(vec![budget - distance.unsqueeze(), of_budget], 1)
}

/// [B, points, points] between two clouds of [1, B, A * points].
fn distances(from: &Tensor<3>, to: &Tensor<3>, points: usize) -> Tensor<3> {
    let [rows, points] = [from.dims()[1] as i32, points as i32];
    let offsets = from.clone().reshape([rows, -1, points, 1]) - to.clone().reshape([rows, -1, 1, points]);
    (offsets.square().sum_dim(1) + LEAST_SQUARE).sqrt().squeeze_dim(1)
}

/// The maximum mean discrepancy under the kernel -|x - y|, [1, B].
pub fn energy([own, other]: [&Tensor<3>; 2], points: usize) -> Tensor<2> {
    let mean = |from, to| distances(from, to, points).flatten::<2>(1, 2).mean_dim(1).transpose();
    (mean(own, other) * 2.0 - mean(own, own) - mean(other, other)).clamp_min(LEAST_SQUARE).sqrt()
}

/// The cost of transport with an entropy penalty of `blur`, [1, B]. The plan is a constant.
pub fn sinkhorn([own, other]: [&Tensor<3>; 2], points: usize, (blur, rounds): (f32, usize)) -> Tensor<2> {
    let tracked = distances(own, other, points);
    let costs = tracked.clone().inner();
    let soft_minimum = |values: Tensor<3>, axis| {
        let least = values.clone().min_dim(axis);
        least.clone() - ((least - values) / blur).exp().mean_dim(axis).log() * blur
    };
    let mut of_other = costs.clone().narrow(1, 0, 1).zeros_like();
    let mut potentials = costs.clone();
    for _ in 0..rounds {
        let of_own = soft_minimum(costs.clone() - of_other, 2);
        of_other = soft_minimum(costs.clone() - of_own.clone(), 1);
        potentials = of_own + of_other.clone();
    }
    let plan = ((potentials.clone() - costs) / blur).exp();
    let expected = |each: Tensor<3>| (each * plan.clone()).flatten::<2>(1, 2).mean_dim(1).transpose();
    with_gradient_of(expected(potentials), expected(tracked))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::to_host;
    use crate::testing::{assert_close, device, gradient, random, tensor};

    type Measure = fn([&Tensor<3>; 2], usize) -> Tensor<2>;

    const ENERGIES: [Measure; 2] = [energy, |clouds, points| covey_kernels::energy(clouds, points).unwrap()];
    const SINKHORNS: [Measure; 2] = [
        |clouds, points| sinkhorn(clouds, points, (0.5, 30)),
        |clouds, points| covey_kernels::sinkhorn(clouds, points, 0.5, 30).unwrap(),
    ];

    #[test]
    fn the_discrepancy_and_its_gradient_match_the_worked_numbers() {
        let own = tensor([[[0.0, 0.6, 0.0, 0.8]]]);
        let other = tensor([[[-0.6, 0.6, 0.8, 0.0]]]);
        let cells: Vec<f32> = (0..100).map(|cell| (cell as f32 + 0.5) / 50.0 - 1.0).collect();
        for energy in ENERGIES {
            assert_close(Tensor::cat(vec![energy([&own, &other], 2), energy([&other, &own], 2)], 1), &[0.760848; 2]);
            assert_close(gradient(own.clone(), |own| energy([&own, &other], 2)), &[0.065716, 0.131432, 0.0, 0.065716]);
            assert_close(gradient(own.clone(), |same| energy([&same, &own], 2)), &[0.0; 4]);
            for (peaks, square) in [([0.0, 0.0], 0.3334), ([0.5, 0.5], 0.5834), ([-0.5, 0.5], 0.0834)] {
                let [own, cells] =
                    [peaks.repeat(50), cells.clone()].map(|cloud| to_device(cloud, [1, 1, 100], &device()));
                assert_close(energy([&own, &cells], 100).square(), &[square]);
            }
        }
    }

    #[test]
    fn sinkhorn_matches_the_worked_numbers() {
        for sinkhorn in SINKHORNS {
            assert_close(sinkhorn([&tensor([[[0.0, 1.0]]]); 2], 2), &[0.283110]);
        }
    }

    #[test]
    fn the_kernels_agree_with_plain_tensors() {
        let mut random = random();
        let [own, other] = [(); 2].map(|()| to_device(random.normals(4 * 3 * 19), [1, 4, 3 * 19], &device()).tanh());
        for pair in [ENERGIES, SINKHORNS] {
            let [plain, fused] = pair.map(|distance| {
                let slopes = gradient(own.clone(), |own| distance([&own, &other], 19));
                Tensor::cat(vec![distance([&own, &other], 19).unsqueeze_dim(2), slopes], 2)
            });
            assert_close(fused, &to_host(plain));
        }
    }

    #[test]
    fn the_adaptive_weight_and_its_budget_have_the_worked_gradients() {
        for (weight, of_budget) in [(0.0005, 2.0), (0.01, 0.0), (0.2, -2.0)] {
            assert_close(slopes(tensor([[weight, 0.3]]), tensor([0.5]), [0.001, 0.1]), &[-0.2, of_budget]);
        }
    }
}
