//! Sampling a tanh-Gaussian.

use std::f64::consts::{LN_2, TAU};

use burn::backend::libtorch::TchTensor;
use burn::tensor::Tensor;
use tch::Kind;

use super::Operand;
use crate::gpu::tape::record;

pub fn squash(outputs: &Tensor<3>, noise: &Tensor<3>, log_std_range: (f32, f32)) -> Option<(Tensor<3>, Tensor<2>)> {
    let operand = Operand::new(outputs)?;
    let noise = Operand::new(noise)?.value().tensor;
    let outputs = operand.value();
    let [mean, raw_log_std] = outputs.tensor.chunk(2, 2).try_into().ok()?;
    let log_std_range = (f64::from(log_std_range.0), f64::from(log_std_range.1));
    let log_std = raw_log_std.clamp(log_std_range.0, log_std_range.1);
    let deviation = log_std.exp() * &noise;
    let unsquashed = mean + &deviation;
    let action = TchTensor::new(unsquashed.tanh());

    // -ln(1 - tanh(u)^2) is 2 ln(exp(u) + exp(-u)) - 2 ln 2.
    let terms = (unsquashed.logaddexp(&-&unsquashed) * 2.0 - log_std).addcmul_(&noise, &(&noise * -0.5));
    let log_prob = (terms - (0.5 * TAU.ln() + 2.0 * LN_2)).sum_dim_intlist(2, false, Kind::Float);

    let sample = || Sample {
        _outputs: outputs.clone(),
        raw_log_std: raw_log_std.shallow_clone(),
        log_std_range,
        deviation: deviation.shallow_clone(),
        action: action.clone(),
    };
    let [of_action, of_log_prob] = [sample(), sample()];
    let action = record([operand.clone()], action, move |gradient, _| [Some(of_action.through_action(gradient))]);
    let backward = move |gradient, _| [Some(of_log_prob.through_log_prob(gradient))];
    Some((action, record([operand], TchTensor::new(log_prob), backward)))
}

struct Sample {
    /// Holding these keeps burn from overwriting them in place.
    _outputs: TchTensor,
    /// The log standard deviation before it is clamped.
    raw_log_std: tch::Tensor,
    log_std_range: (f64, f64),
    /// The standard deviation times the noise.
    deviation: tch::Tensor,
    action: TchTensor,
}

impl Sample {
    fn through_action(&self, gradient: TchTensor) -> TchTensor {
        let grad_mean = tch::Tensor::tanh_backward(&gradient.tensor, &self.action.tensor);
        self.joined(&grad_mean * &self.deviation, grad_mean)
    }

    fn through_log_prob(&self, gradient: TchTensor) -> TchTensor {
        let gradient = gradient.tensor.unsqueeze(2);
        let grad_mean = &self.action.tensor * &gradient * 2.0;
        self.joined(&grad_mean * &self.deviation - gradient, grad_mean)
    }

    /// The gradient of the outputs. None passes a log standard deviation that was clamped.
    fn joined(&self, grad_log_std: tch::Tensor, grad_mean: tch::Tensor) -> TchTensor {
        let (min, max) = self.log_std_range;
        TchTensor::new(tch::Tensor::cat(&[grad_mean, self.raw_log_std.hardtanh_backward(&grad_log_std, min, max)], 2))
    }
}
