//! A stack of networks, with one launch for each layer forward and two backward, whatever the number of members.

use std::sync::Arc;

use burn::backend::Cube;
use burn::backend::ops::{ActivationOps, FloatTensorOps};
use burn::tensor::Tensor;
use burn_cubecl::kernel::into_contiguous;
use burn_cubecl::tensor::CubeTensor;

use super::hidden_units::HiddenUnits;
use super::product::{Epilogue, Matrices, multiply};
use super::{Operand, empty};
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
    let [_, batch_size, _] = input.dims();
    let operands = [Operand::new(input)?, Operand::new(weights)?];
    let mut pass = Pass {
        layers: layers.clone(),
        members,
        batch_size,
        weights: into_contiguous(operands[1].value()),
        values: vec![operands[0].value()],
        units: Vec::new(),
    };
    for (index, layer) in layers.iter().enumerate() {
        pass.forward_layer(layer, Dropout::new(layer.dropout, dropout_seed, index));
    }
    let output = pass.values.last()?.clone();
    Some(record(operands, output, move |grad_output, needs_grad| pass.backward(grad_output, needs_grad)))
}

struct Pass {
    layers: Arc<[Layer]>,
    members: usize,
    batch_size: usize,
    weights: CubeTensor,
    /// The input, and then the output of each layer so far.
    values: Vec<CubeTensor>,
    /// For each layer so far, what followed its matrix product, if that was more than a bare ReLU.
    units: Vec<Option<HiddenUnits>>,
}

impl Pass {
    fn forward_layer(&mut self, layer: &Layer, dropout: Option<Dropout>) {
        let is_bare_relu = layer.activation == Some(Activation::Relu) && layer.norm.is_none() && dropout.is_none();
        let output = self.batch_of(layer.outputs);
        let bias = Matrices::in_block(&self.weights, layer.bias.start, layer.outputs).first_row();
        multiply(
            [self.members, self.batch_size, layer.inputs, layer.outputs],
            Matrices::of(&self.values[self.units.len()]),
            self.weight_matrix(layer),
            if is_bare_relu { Epilogue::AddAndRelu(bias) } else { Epilogue::Add(bias) },
            Matrices::of(&output),
        );
        let activation = layer.activation.filter(|_| !is_bare_relu);
        let apply = |activation| HiddenUnits::forward(layer, activation, dropout, &self.weights, &output);
        self.units.push(activation.map(apply));
        self.values.push(output);
    }

    fn backward(
        self,
        mut gradient: CubeTensor,
        [input_needs_grad, weights_need_grad]: [bool; 2],
    ) -> [Option<CubeTensor>; 2] {
        let Self { members, batch_size, .. } = self;
        let grad_weights = weights_need_grad.then(|| empty(self.weights.meta.shape().clone(), &self.weights.device));
        let last = self.layers.len() - 1;
        if self.has_bare_relu(last) {
            gradient = Cube::relu_backward(self.values[last + 1].clone(), gradient);
        }
        for (index, layer) in self.layers.iter().enumerate().rev() {
            if let Some(units) = &self.units[index] {
                gradient = units.backward(into_contiguous(gradient), &self.weights, grad_weights.as_ref());
            }
            let input = Matrices::of(&self.values[index]);
            if let Some(grad_weights) = &grad_weights {
                // The biases follow the weights as one more row.
                let grad_matrix = Matrices::in_block(grad_weights, layer.weight.start, layer.outputs);
                let sizes = [members, layer.inputs, batch_size, layer.outputs];
                multiply(sizes, input.transposed(), Matrices::of(&gradient), Epilogue::ColumnSums, grad_matrix);
            }
            if index > 0 || input_needs_grad {
                let grad_input = self.batch_of(layer.inputs);
                let is_after_relu = index > 0 && self.has_bare_relu(index - 1);
                multiply(
                    [members, batch_size, layer.outputs, layer.inputs],
                    Matrices::of(&gradient),
                    self.weight_matrix(layer).transposed(),
                    if is_after_relu { Epilogue::ReluBackward(input) } else { Epilogue::Identity },
                    Matrices::of(&grad_input),
                );
                gradient = grad_input;
            }
        }
        let is_input_shared = self.values[0].meta.shape()[0] < members;
        let grad_input = || if is_input_shared { Cube::float_sum_dim(gradient, 0) } else { gradient };
        [input_needs_grad.then(grad_input), grad_weights]
    }

    fn has_bare_relu(&self, index: usize) -> bool {
        self.layers[index].activation.is_some() && self.units[index].is_none()
    }

    fn weight_matrix(&self, layer: &Layer) -> Matrices<'_> {
        Matrices::in_block(&self.weights, layer.weight.start, layer.outputs)
    }

    /// An empty tensor [M, B, width].
    fn batch_of(&self, width: usize) -> CubeTensor {
        empty([self.members, self.batch_size, width], &self.weights.device)
    }
}
