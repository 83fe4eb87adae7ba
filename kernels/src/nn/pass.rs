//! One member's network on a block of rows, on one thread: forward, then backward.

use super::activation::Activation;
use super::dropout::Dropout;
use super::hidden_units::{HiddenUnits, SavedUnits};
use super::layer::Layer;
use crate::gemm::microkernel::Epilogue;
use crate::gemm::{Engine, Gemm};
use crate::runtime::matrix::{Matrix, MatrixMut, ScratchMatrix};
use crate::runtime::scalar_math::add_assign;

pub struct Pass<'a> {
    pub engine: Engine,
    pub layers: &'a [Layer],
    /// The member's weights.
    pub weights: &'a [f32],
    pub input: Matrix<'a>,
    pub dropout_seed: Option<u64>,
    /// The block's first row among all rows of all members.
    pub first_row: usize,
}

/// What one layer leaves for the backward pass.
pub struct SavedLayer {
    /// The layer's output. It is `None` for the last layer, whose output is that of the pass.
    output: Option<ScratchMatrix>,
    units: Option<SavedUnits>,
}

/// What follows a layer's matrix product.
enum PostOp<'a> {
    Identity,
    /// A bare ReLU, which the matrix product applies in its registers.
    FusedRelu,
    Units(HiddenUnits<'a>),
}

impl Pass<'_> {
    pub fn forward(&self, output: &mut MatrixMut<'_>) -> Vec<SavedLayer> {
        let [rows, _] = self.input.shape();
        let mut saved: Vec<SavedLayer> = Vec::with_capacity(self.layers.len());
        for (index, layer) in self.layers.iter().enumerate() {
            let input = self.layer_input(index, &saved);
            let is_hidden = index + 1 < self.layers.len();
            let mut hidden = is_hidden.then(|| ScratchMatrix::new([rows, layer.outputs]));
            let units = match &mut hidden {
                Some(hidden) => self.forward_layer(index, input, &mut hidden.view_mut()),
                None => self.forward_layer(index, input, output),
            };
            saved.push(SavedLayer { output: hidden, units });
        }
        saved
    }

    fn forward_layer(&self, index: usize, input: Matrix<'_>, output: &mut MatrixMut<'_>) -> Option<SavedUnits> {
        let layer = &self.layers[index];
        let post_op = self.post_op(index);
        let gemm = Gemm {
            left: input,
            right: self.weight_matrix(layer),
            bias: Some(&self.weights[layer.bias.clone()]),
            epilogue: if matches!(post_op, PostOp::FusedRelu) { Epilogue::Relu } else { Epilogue::Identity },
        };
        self.engine.multiply(gemm, output);
        let PostOp::Units(units) = &post_op else { return None };
        Some(self.engine.isa.vectorized(
            #[inline(always)]
            || units.forward(output),
        ))
    }

    /// Fills in `grad_input` and `grad_weights`, each only if it is given.
    pub fn backward(
        &self,
        saved: &[SavedLayer],
        output: Matrix<'_>,
        grad_output: Matrix<'_>,
        mut grad_input: Option<MatrixMut<'_>>,
        mut grad_weights: Option<&mut [f32]>,
    ) {
        let isa = self.engine.isa;
        let mut gradient = ScratchMatrix::new(output.shape());
        let relu_output = self.has_fused_relu(self.layers.len() - 1).then_some(output);
        isa.vectorized(
            #[inline(always)]
            || copy_gradient(grad_output, relu_output, &mut gradient.view_mut()),
        );

        for (index, layer) in self.layers.iter().enumerate().rev() {
            if let Some(grad_weights) = &mut grad_weights {
                // The biases, and the layer norm's parts after them, are summed row by row.
                let end = layer.norm.as_ref().map_or(layer.bias.end, |(_, shift)| shift.end);
                grad_weights[layer.bias.start..end].fill(0.0);
            }
            if let (PostOp::Units(units), Some(saved_units)) = (self.post_op(index), &saved[index].units) {
                isa.vectorized(
                    #[inline(always)]
                    || units.backward(saved_units, &mut gradient.view_mut(), grad_weights.as_deref_mut()),
                );
            }
            let input = self.layer_input(index, saved);
            if let Some(grad_weights) = &mut grad_weights {
                let mut grad_matrix = MatrixMut::new(&mut grad_weights[layer.weight.clone()], layer.outputs);
                self.engine.multiply(Gemm::new(input.transposed(), gradient.view()), &mut grad_matrix);
                isa.vectorized(
                    #[inline(always)]
                    || add_rows(gradient.view(), &mut grad_weights[layer.bias.clone()]),
                );
            }
            let mut gemm = Gemm::new(gradient.view(), self.weight_matrix(layer).transposed());
            if index > 0 {
                if self.has_fused_relu(index - 1) {
                    gemm.epilogue = Epilogue::ReluBackward(input);
                }
                let mut grad_hidden = ScratchMatrix::new(input.shape());
                self.engine.multiply(gemm, &mut grad_hidden.view_mut());
                gradient = grad_hidden;
            } else if let Some(grad_input) = &mut grad_input {
                self.engine.multiply(gemm, grad_input);
            }
        }
    }

    fn weight_matrix(&self, layer: &Layer) -> Matrix<'_> {
        Matrix::new(&self.weights[layer.weight.clone()], layer.outputs)
    }

    fn layer_input<'a>(&'a self, index: usize, saved: &'a [SavedLayer]) -> Matrix<'a> {
        let previous_output = saved[..index].last().and_then(|previous| previous.output.as_ref());
        previous_output.map_or(self.input, ScratchMatrix::view)
    }

    fn has_fused_relu(&self, index: usize) -> bool {
        matches!(self.post_op(index), PostOp::FusedRelu)
    }

    fn post_op(&self, index: usize) -> PostOp<'_> {
        let layer = &self.layers[index];
        let dropout = Dropout::new(layer.dropout, self.dropout_seed, index);
        match layer.activation {
            None => PostOp::Identity,
            Some(Activation::Relu) if layer.norm.is_none() && dropout.is_none() => PostOp::FusedRelu,
            Some(activation) => PostOp::Units(HiddenUnits {
                layer,
                activation,
                weights: self.weights,
                dropout,
                first_row: self.first_row,
            }),
        }
    }
}

/// Copies a gradient. Given the output of a ReLU, it takes the gradient back through that ReLU on the way.
#[inline(always)]
pub fn copy_gradient(from: Matrix<'_>, relu_output: Option<Matrix<'_>>, to: &mut MatrixMut<'_>) {
    for row in 0..from.shape()[0] {
        let pairs = to.row(row).iter_mut().zip(from.row(row));
        if let Some(relu_output) = relu_output {
            for ((to, &from), &output) in pairs.zip(relu_output.row(row)) {
                *to = if output <= 0.0 { 0.0 } else { from };
            }
        } else {
            for (to, &from) in pairs {
                *to = from;
            }
        }
    }
}

#[inline(always)]
pub fn add_rows(matrix: Matrix<'_>, sums: &mut [f32]) {
    for row in 0..matrix.shape()[0] {
        add_assign(sums, matrix.row(row));
    }
}
