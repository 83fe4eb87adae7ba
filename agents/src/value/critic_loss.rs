//! Losses for any critic that predicts a number.
//!
//! The asymmetric ones weigh overestimates more. They are from "AsymQ: Asymmetric Q-Loss to Mitigate
//! Overestimation Bias in Off-Policy Reinforcement Learning" (Zhang, Krishna, Ha and Chen).

use burn::tensor::{Device, Tensor, activation};
use covey_proto::{Invalid, require};
use serde::Deserialize;

use crate::base::DeviceMetrics;
use crate::base::settings::positive;
use crate::data::Transitions;
use crate::nn::StateVisitor;

/// The self-tuned temperature keeps the effective share of the batch in this band.
const EFFECTIVE_SHARE: (f32, f32) = (0.95, 0.98);
const TEMPERATURE_RANGE: (f32, f32) = (0.1, 1000.0);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Loss {
    Squared,
    Huber,
    Smse,
    SmseTuned,
    AsymmetricL1,
    AsymmetricL2,
    CrossEntropy,
    Quantile,
    Cramer,
    Wasserstein,
    Gaussian,
}

impl Loss {
    /// The others are for distributions, and [`crate::value::distributional::DistributionalLoss`] computes them.
    pub fn is_for_numbers(self) -> bool {
        ![Self::CrossEntropy, Self::Quantile, Self::Cramer, Self::Wasserstein, Self::Gaussian].contains(&self)
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Asymmetry {
    temperature: f32,
    clamp: f32,
    l2_weight: f32,
    tune_factor: f32,
    tune_every_updates: u64,
}

impl Asymmetry {
    /// For a family whose critics always predict a number.
    pub fn check_for(&self, loss: Loss) -> Result<(), Invalid> {
        require!(
            loss.is_for_numbers(),
            "this loss compares distributions, but this method's critic predicts a number; use one such as \"squared\""
        );
        self.check()
    }

    pub fn check(&self) -> Result<(), Invalid> {
        positive("asymmetry.temperature", self.temperature)?;
        for (key, value) in [("clamp", self.clamp), ("l2_weight", self.l2_weight)] {
            require!(value >= 1.0 && value.is_finite(), "asymmetry.{key} is {value}; it must be at least 1 and finite");
        }
        let factor = self.tune_factor;
        require!(factor > 0.0 && factor < 1.0, "asymmetry.tune_factor is {factor}; it must be above 0 and below 1");
        require!(self.tune_every_updates > 0, "asymmetry.tune_every_updates is 0; it must be at least 1");
        Ok(())
    }
}

pub struct CriticLoss {
    kind: Loss,
    settings: Asymmetry,
    /// [1, 1].
    temperature: Tensor<2>,
    updates: u64,
}

impl CriticLoss {
    pub fn new(kind: Loss, settings: Asymmetry, device: &Device) -> Self {
        Self { kind, settings, temperature: Tensor::full([1, 1], settings.temperature, device), updates: 0 }
    }

    /// Terms whose mean is the loss, from `td_error` [M, B]: each prediction less its target.
    pub fn terms(&self, td_error: Tensor<2>) -> Tensor<2> {
        let weights = match self.kind {
            Loss::Huber => return huber(td_error),
            Loss::Smse | Loss::SmseTuned => self.clamped_weights(td_error.clone().inner()),
            Loss::AsymmetricL1 => softmax_over_rows(td_error.clone() / self.temperature.clone()),
            Loss::AsymmetricL2 => {
                let above = td_error.clone().inner().greater_scalar(0.0).float();
                let weight = self.settings.l2_weight;
                above * (weight - weight.recip()) + weight.recip()
            }
            _ => return td_error.square(),
        };
        td_error.square() * weights
    }

    /// Takes each update's `td_error` once, as a constant.
    pub fn observe(&mut self, td_error: Tensor<2>, metrics: &mut DeviceMetrics) {
        if ![Loss::Smse, Loss::SmseTuned].contains(&self.kind) {
            return;
        }
        let share = self.clamped_weights(td_error).square().mean_dim(1).recip().mean();
        self.updates += 1;
        if self.kind == Loss::SmseTuned && self.updates.is_multiple_of(self.settings.tune_every_updates) {
            // A higher temperature evens the weights out, which raises the share.
            let direction = share.clone().greater_scalar(EFFECTIVE_SHARE.1).float()
                - share.clone().lower_scalar(EFFECTIVE_SHARE.0).float();
            let factor = (direction * self.settings.tune_factor.ln()).exp().unsqueeze();
            self.temperature.inplace(|old| (old * factor).clamp(TEMPERATURE_RANGE.0, TEMPERATURE_RANGE.1));
        }
        metrics.record("effective_batch_share", share);
        metrics.record("loss_temperature", self.temperature.clone().flatten(0, 1));
    }

    /// [`Self::observe`] for members that share their rows, whose priorities it also sets.
    pub fn observe_with_priorities(&mut self, td_error: Tensor<2>, batch: &Transitions, metrics: &mut DeviceMetrics) {
        if batch.weight.is_some() {
            metrics.set_priorities(td_error.clone().abs().mean_dim(0).flatten(0, 1));
        }
        self.observe(td_error, metrics);
    }

    pub fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        if self.kind != Loss::SmseTuned {
            return Ok(());
        }
        visitor.tensor("loss.temperature", &mut self.temperature)?;
        visitor.value("loss.updates", &mut self.updates)
    }

    fn clamped_weights(&self, td_error: Tensor<2>) -> Tensor<2> {
        let limit = self.settings.clamp.ln();
        softmax_over_rows((td_error / self.temperature.clone()).clamp(-limit, limit))
    }
}

/// Each member's own softmax over the batch, scaled so that the weights average 1.
fn softmax_over_rows(logits: Tensor<2>) -> Tensor<2> {
    let rows = logits.dims()[1] as f32;
    activation::softmax(logits, 1) * rows
}

/// error^2 / 2 within +-1, and |error| - 1/2 outside.
fn huber(error: Tensor<2>) -> Tensor<2> {
    // The clipped error is the loss's slope, so it enters as a constant.
    let slope = error.clone().inner().clamp(-1.0, 1.0);
    (error - slope.clone() * 0.5) * slope
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::to_host;
    use crate::testing::{assert_close, device, gradient, tensor};

    const TD_ERRORS: [[f32; 4]; 1] = [[2.0, 0.5, 0.0, -1.0]];

    fn loss(kind: Loss, temperature: f32) -> CriticLoss {
        let settings = Asymmetry { temperature, clamp: 2.0, l2_weight: 1.5, tune_factor: 0.9, tune_every_updates: 1 };
        CriticLoss::new(kind, settings, &device())
    }

    #[test]
    fn each_loss_and_its_gradient_match_the_worked_numbers() {
        let cases = [
            (Loss::Smse, 1.0, 1.73095, [1.553784, 0.320220, 0.0, -0.194223]),
            (Loss::Smse, 1e9, 1.3125, [1.0, 0.25, 0.0, -0.5]),
            (Loss::Smse, 5.0, 1.599357, [1.351374, 0.250281, 0.0, -0.370825]),
            (Loss::AsymmetricL1, 5.0, 1.599357, [1.513583, 0.182737, -0.072439, -0.393051]),
            (Loss::AsymmetricL2, 5.0, 1.760417, [1.5, 0.375, 0.0, -0.333333]),
            (Loss::Huber, 5.0, 0.53125, [0.25, 0.125, 0.0, -0.25]),
        ];
        for (kind, temperature, value, slopes) in cases {
            let mean = |td_error| loss(kind, temperature).terms(td_error).mean();
            assert_close(mean(tensor(TD_ERRORS)), &[value]);
            assert_close(gradient(tensor(TD_ERRORS), mean), &slopes);
        }
    }

    #[test]
    fn a_value_fitted_to_plus_and_minus_one_settles_below_their_mean() {
        for (kind, temperature, settled) in
            [(Loss::Smse, 5.0, -0.197375), (Loss::Smse, 0.1, -0.6), (Loss::AsymmetricL2, 1.0, -0.384615)]
        {
            let slope = |value: Tensor<2>| {
                gradient(value, |value| loss(kind, temperature).terms(value - tensor::<2>([[-1.0, 1.0]])).mean())
            };
            assert_close((0..100).fold(tensor([[0.0]]), |value, _| value.clone() - slope(value) * 0.2), &[settled]);
        }
    }

    #[test]
    fn each_member_has_a_softmax_of_its_own_and_the_clamp_bounds_the_weights() {
        let weights = loss(Loss::Smse, 1.0).clamped_weights(tensor([TD_ERRORS[0], [1e6, -1e6, -1e6, -1e6]])) / 4.0;
        assert_close(weights, &[0.388446, 0.320220, 0.194223, 0.097111, 4.0 / 7.0, 1.0 / 7.0, 1.0 / 7.0, 1.0 / 7.0]);
    }

    #[test]
    fn the_tuned_temperature_rises_when_few_rows_carry_the_weight_and_falls_when_all_do() {
        for (kind, before, after) in [
            (Loss::SmseTuned, 1.0, 1.0 / 0.9),
            (Loss::SmseTuned, 6.0, 6.0),
            (Loss::SmseTuned, 100.0, 90.0),
            (Loss::Smse, 1.0, 1.0),
        ] {
            let mut loss = loss(kind, before);
            let mut metrics = DeviceMetrics::default();
            loss.observe(tensor(TD_ERRORS), &mut metrics);
            assert!((to_host(loss.temperature)[0] / after - 1.0).abs() < 1e-5, "{before}");
            let share = DeviceMetrics::read(&[metrics])[0].metrics[0].1;
            assert!(before > 1.0 || (share - 0.831714).abs() < 1e-5);
        }
    }
}
