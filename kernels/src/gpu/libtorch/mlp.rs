//! A stack of networks as batched products on views of its block of weights, with a backward pass of its own.

use std::ops::Range;
use std::sync::Arc;

use burn::backend::libtorch::TchTensor;
use burn::tensor::Tensor;
use tch::Kind;

use super::noise::dropout_mask;
use super::{Operand, row_major, sizes};
use crate::gpu::tape::record;
use crate::nn::activation::Activation;
use crate::nn::dropout::Dropout;
use crate::nn::layer::Layer;

pub fn mlp(
    layers: &Arc<[Layer]>,
    weights: &Tensor<2>,
    input: &Tensor<3>,
    dropout_seed: Option<u64>,
) -> Option<Tensor<3>> {
    let [members, _] = weights.dims();
    let [groups, _, _] = input.dims();
    let device = input.device();
    let operands = [Operand::new(input)?, Operand::new(weights)?];
    let mut pass = Pass {
        layers: layers.clone(),
        weights: row_major(operands[1].value()),
        input: operands[0].value(),
        saved: Vec::new(),
    };
    let mut x = pass.input.tensor.shallow_clone();
    if groups < members {
        x = x.expand([members as i64, -1, -1], false);
    }
    for (index, layer) in layers.iter().enumerate() {
        let product = pass.parameter(layer, &layer.bias).baddbmm(&x, &pass.parameter(layer, &layer.weight), 1.0, 1.0);
        let dropout = Dropout::new(layer.dropout, dropout_seed, index);
        let mask = dropout.map(|dropout| dropout_mask(dropout, &product, &device));
        x = pass.finish_layer(layer, x, product, mask);
    }
    // Holding the output keeps burn from overwriting it in place, while the backward pass still needs it.
    let output = TchTensor::new(x);
    let held_output = output.clone();
    Some(record(operands, output, move |grad_output, needs_grad| {
        let gradients = pass.backward(grad_output.tensor, needs_grad);
        drop(held_output);
        gradients
    }))
}

struct Pass {
    layers: Arc<[Layer]>,
    weights: TchTensor,
    input: TchTensor,
    saved: Vec<SavedLayer>,
}

struct SavedLayer {
    input: tch::Tensor,
    /// The factors of dropout.
    mask: Option<tch::Tensor>,
    /// The values before the layer norm's gain and shift, and one over the standard deviation of each row.
    norm: Option<(tch::Tensor, tch::Tensor)>,
    before_activation: tch::Tensor,
    output: tch::Tensor,
}

impl Pass {
    /// Applies all that follows the layer's matrix `product`, and saves what the backward pass needs.
    fn finish_layer(
        &mut self,
        layer: &Layer,
        input: tch::Tensor,
        product: tch::Tensor,
        mask: Option<tch::Tensor>,
    ) -> tch::Tensor {
        let mut x = product;
        if let Some(mask) = &mask {
            x *= mask;
        }
        let norm = layer.norm.as_ref().map(|(gain, shift)| {
            let epsilon = f64::from(Layer::NORM_EPSILON);
            let no_affine = None::<&tch::Tensor>;
            let (normalized, _, inverse_stds) =
                x.native_layer_norm([layer.outputs as i64], no_affine, no_affine, epsilon);
            x = self.parameter(layer, shift).addcmul(&normalized, &self.parameter(layer, gain));
            (normalized, inverse_stds)
        });
        let output = match layer.activation {
            None => x.shallow_clone(),
            Some(Activation::Relu) => x.relu_(),
            Some(Activation::Tanh) => x.tanh_(),
            Some(Activation::Sigmoid) => x.sigmoid_(),
            Some(Activation::Gelu) => x.gelu("none"),
            Some(Activation::Mish) => x.mish(),
        };
        self.saved.push(SavedLayer { input, mask, norm, before_activation: x, output: output.shallow_clone() });
        output
    }

    fn backward(
        self,
        mut gradient: tch::Tensor,
        [input_needs_grad, weights_need_grad]: [bool; 2],
    ) -> [Option<TchTensor>; 2] {
        // The gradients of the parameters, each [M, rows, outputs], from the last in the block to the first.
        let mut parts = Vec::new();
        for (index, (layer, saved)) in self.layers.iter().zip(&self.saved).enumerate().rev() {
            gradient = through_activation(layer.activation, saved, gradient);
            if let (Some((gain, _)), Some((normalized, inverse_stds))) = (&layer.norm, &saved.norm) {
                if weights_need_grad {
                    parts.extend([sum_over(1, &gradient), sum_over(1, &(&gradient * normalized))]);
                }
                gradient = through_norm(gradient * self.parameter(layer, gain), normalized, inverse_stds);
            }
            if let Some(mask) = &saved.mask {
                gradient = &gradient * mask;
            }
            if weights_need_grad {
                parts.extend([sum_over(1, &gradient), saved.input.transpose(1, 2).bmm(&gradient)]);
            }
            if index > 0 || input_needs_grad {
                gradient = gradient.bmm(&self.transposed_weight(layer));
            }
        }
        let members = self.weights.tensor.size()[0];
        let grad_weights = || {
            let flat: Vec<_> = parts.iter().rev().map(|part| part.view([members, -1])).collect();
            TchTensor::new(tch::Tensor::cat(&flat, 1))
        };
        let is_input_shared = self.input.tensor.size()[0] < members;
        let grad_input = || TchTensor::new(if is_input_shared { sum_over(0, &gradient) } else { gradient });
        [input_needs_grad.then(grad_input), weights_need_grad.then(grad_weights)]
    }

    /// A view of the layer's parameter at `range`, [M, inputs or 1, outputs].
    fn parameter(&self, layer: &Layer, range: &Range<usize>) -> tch::Tensor {
        self.view(range.start, [range.len() / layer.outputs, layer.outputs], [layer.outputs, 1])
    }

    fn transposed_weight(&self, layer: &Layer) -> tch::Tensor {
        self.view(layer.weight.start, [layer.outputs, layer.inputs], [1, layer.outputs])
    }

    fn view(&self, start: usize, shape: [usize; 2], strides: [usize; 2]) -> tch::Tensor {
        let block = self.weights.tensor.size();
        let [rows, columns] = sizes(shape);
        let [row_stride, column_stride] = sizes(strides);
        self.weights.tensor.as_strided([block[0], rows, columns], [block[1], row_stride, column_stride], start as i64)
    }
}

fn through_activation(activation: Option<Activation>, saved: &SavedLayer, gradient: tch::Tensor) -> tch::Tensor {
    match activation {
        None => gradient,
        Some(Activation::Relu) => saved.output.threshold_backward(&gradient, 0.0),
        Some(Activation::Tanh) => tch::Tensor::tanh_backward(&gradient, &saved.output),
        Some(Activation::Sigmoid) => tch::Tensor::sigmoid_backward(&gradient, &saved.output),
        Some(Activation::Gelu) => saved.before_activation.gelu_backward(&gradient, "none"),
        Some(Activation::Mish) => saved.before_activation.mish_backward(&gradient),
    }
}

/// The gradient of a layer norm's input, from that of the `normalized` values.
fn through_norm(gradient: tch::Tensor, normalized: &tch::Tensor, inverse_stds: &tch::Tensor) -> tch::Tensor {
    let mean = gradient.mean_dim(2, true, Kind::Float);
    let projection = (&gradient * normalized).mean_dim(2, true, Kind::Float);
    (gradient - mean.addcmul(normalized, &projection)) * inverse_stds
}

fn sum_over(dim: i64, values: &tch::Tensor) -> tch::Tensor {
    values.sum_dim_intlist(dim, true, Kind::Float)
}
