//! One member's network on a block of rows, on one thread: forward, then backward.

use super::activation::Activation;
use super::dropout::Dropout;
use super::hidden_units::{HiddenUnits, Slopes};
use super::layer::Layer;
use crate::gemm::microkernel::Finish;
use crate::gemm::{Engine, Product};
use crate::runtime::matrix::{Matrix, MatrixMut, Scratch};

pub struct Pass<'a> {
    pub engine: Engine,
    pub layers: &'a [Layer],
    /// The member's.
    pub weights: &'a [f32],
    pub input: Matrix<'a>,
    pub dropout_seed: Option<u64>,
    /// The block's first row among all rows of all members.
    pub first_row: usize,
}

/// What one layer leaves for the backward pass.
pub struct Kept {
    /// `None` for the last layer, whose output is the pass's.
    output: Option<Scratch>,
    slopes: Option<Slopes>,
}

/// What follows a layer's product.
enum After<'a> {
    Nothing,
    /// A bare ReLU, which the product applies in its registers.
    Relu,
    Units(HiddenUnits<'a>),
}

impl Pass<'_> {
    pub fn forward(&self, output: &mut MatrixMut<'_>) -> Vec<Kept> {
        let mut kept: Vec<Kept> = Vec::with_capacity(self.layers.len());
        for (index, layer) in self.layers.iter().enumerate() {
            let after = self.after(index);
            let product = Product {
                bias: Some(&self.weights[layer.bias.clone()]),
                finish: if matches!(after, After::Relu) { Finish::Relu } else { Finish::Nothing },
                ..Product::of(self.input_of(index, &kept), self.weight_of(layer))
            };
            let compute = |values: &mut MatrixMut<'_>| {
                self.engine.multiply(product, values);
                let After::Units(units) = &after else { return None };
                Some(self.engine.isa.vectorized(
                    #[inline(always)]
                    || units.forward(values),
                ))
            };
            let mut hidden = (index + 1 < self.layers.len()).then(|| Scratch::new([self.rows(), layer.outputs]));
            let slopes = match &mut hidden {
                Some(hidden) => compute(&mut hidden.view_mut()),
                None => compute(output),
            };
            kept.push(Kept { output: hidden, slopes });
        }
        kept
    }

    /// Fills in only the gradients that are asked for.
    pub fn backward(
        &self,
        kept: &[Kept],
        [output, output_gradient]: [Matrix<'_>; 2],
        mut input_gradient: Option<MatrixMut<'_>>,
        mut weight_gradient: Option<&mut [f32]>,
    ) {
        let isa = self.engine.isa;
        let mut gradient = Scratch::new(output.shape());
        let gated = matches!(self.after(self.layers.len() - 1), After::Relu);
        isa.vectorized(
            #[inline(always)]
            || copy_through_gate(output_gradient, gated.then_some(output), &mut gradient.view_mut()),
        );

        for (index, layer) in self.layers.iter().enumerate().rev() {
            if let Some(all) = &mut weight_gradient {
                // The biases, and the layer norm's parts after them, are summed row by row.
                all[layer.bias.start..layer.norm.as_ref().map_or(layer.bias.end, |(_, shift)| shift.end)].fill(0.0);
            }
            if let (After::Units(units), Some(slopes)) = (self.after(index), &kept[index].slopes) {
                isa.vectorized(
                    #[inline(always)]
                    || units.backward(slopes, &mut gradient.view_mut(), weight_gradient.as_deref_mut()),
                );
            }
            let input = self.input_of(index, kept);
            if let Some(all) = &mut weight_gradient {
                let product = Product::of(input.transposed(), gradient.view());
                self.engine.multiply(product, &mut MatrixMut::new(&mut all[layer.weight.clone()], layer.outputs));
                isa.vectorized(
                    #[inline(always)]
                    || add_rows(gradient.view(), &mut all[layer.bias.clone()]),
                );
            }
            let product = Product::of(gradient.view(), self.weight_of(layer).transposed());
            if index > 0 {
                let finish =
                    if matches!(self.after(index - 1), After::Relu) { Finish::Gate(input) } else { Finish::Nothing };
                let mut below = Scratch::new(input.shape());
                self.engine.multiply(Product { finish, ..product }, &mut below.view_mut());
                gradient = below;
            } else if let Some(input_gradient) = &mut input_gradient {
                self.engine.multiply(product, input_gradient);
            }
        }
    }

    fn rows(&self) -> usize {
        self.input.shape()[0]
    }

    fn weight_of(&self, layer: &Layer) -> Matrix<'_> {
        Matrix::new(&self.weights[layer.weight.clone()], layer.outputs)
    }

    fn input_of<'a>(&'a self, layer: usize, kept: &'a [Kept]) -> Matrix<'a> {
        kept[..layer].last().and_then(|below| below.output.as_ref()).map_or(self.input, Scratch::view)
    }

    fn after(&self, index: usize) -> After<'_> {
        let layer = &self.layers[index];
        let dropout = Dropout::new(layer.dropout, self.dropout_seed, index);
        match layer.activation {
            None => After::Nothing,
            Some(Activation::Relu) if layer.norm.is_none() && dropout.is_none() => After::Relu,
            Some(activation) => After::Units(HiddenUnits {
                layer,
                activation,
                weights: self.weights,
                dropout,
                first_row: self.first_row,
            }),
        }
    }
}

#[inline(always)]
fn copy_through_gate(from: Matrix<'_>, gate: Option<Matrix<'_>>, to: &mut MatrixMut<'_>) {
    for row in 0..from.shape()[0] {
        let pairs = to.row(row).iter_mut().zip(from.row(row));
        match gate {
            Some(gate) => {
                pairs.zip(gate.row(row)).for_each(|((to, &from), &gate)| *to = if gate <= 0.0 { 0.0 } else { from })
            }
            None => pairs.for_each(|(to, &from)| *to = from),
        }
    }
}

#[inline(always)]
fn add_rows(matrix: Matrix<'_>, sums: &mut [f32]) {
    for row in 0..matrix.shape()[0] {
        sums.iter_mut().zip(matrix.row(row)).for_each(|(sum, value)| *sum += value);
    }
}
