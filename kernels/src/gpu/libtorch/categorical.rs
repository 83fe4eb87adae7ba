//! A categorical critic's softmax and cross-entropy.

use burn::backend::libtorch::TchTensor;
use burn::tensor::Tensor;
use tch::Kind;

use super::Operand;
use crate::gpu::tape::record;

pub fn softmax(logits: &Tensor<3>) -> Option<Tensor<3>> {
    let operand = Operand::new(logits)?;
    let output = TchTensor::new(operand.value().tensor.softmax(2, None));
    Some(record([operand], output.clone(), move |gradient, _| {
        // Naming all of it makes the closure hold burn's count of its users, so that nothing overwrites it.
        let held = output;
        [Some(TchTensor::new(tch::Tensor::internal_softmax_backward_data(
            &gradient.tensor,
            &held.tensor,
            2,
            Kind::Float,
        )))]
    }))
}

pub fn cross_entropy(logits: &Tensor<3>, target: &Tensor<3>) -> Option<Tensor<2>> {
    let operand = Operand::new(logits)?;
    let negated_target = -&Operand::new(target)?.value().tensor;
    let log_probs = operand.value().tensor.log_softmax(2, None);
    let losses = (&log_probs * &negated_target).sum_dim_intlist(2, false, Kind::Float);
    Some(record([operand], TchTensor::new(losses), move |gradient, _| {
        let grad_log_probs = gradient.tensor.unsqueeze(2) * negated_target;
        [Some(TchTensor::new(tch::Tensor::internal_log_softmax_backward_data(
            &grad_log_probs,
            &log_probs,
            2,
            Kind::Float,
        )))]
    }))
}
