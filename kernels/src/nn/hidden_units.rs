//! Dropout, layer norm and the activation, applied to each row while it is in the L1 cache.

use std::ops::Range;

use super::activation::{Activation, activate};
use super::dropout::Dropout;
use super::layer::Layer;
use crate::runtime::matrix::{MatrixMut, ScratchMatrix};
use crate::runtime::scalar_math::{add_assign, sum_pairs, vector_sum};

/// All that follows one layer's matrix product, for some rows of one member.
pub struct HiddenUnits<'a> {
    pub layer: &'a Layer,
    pub activation: Activation,
    /// The member's weights.
    pub weights: &'a [f32],
    pub dropout: Option<Dropout>,
    /// The first row's index among all rows of all members.
    pub first_row: usize,
}

/// What the backward pass needs of the forward one.
pub struct SavedUnits {
    /// The activation's derivative at each unit.
    derivatives: ScratchMatrix,
    norm: Option<SavedNorm>,
}

struct SavedNorm {
    /// The values before the gain and the shift.
    normalized: ScratchMatrix,
    /// One over the standard deviation of each row.
    inverse_stds: Vec<f32>,
}

impl HiddenUnits<'_> {
    /// Turns the layer's matrix product into its output, in place.
    #[inline(always)]
    pub fn forward(&self, values: &mut MatrixMut<'_>) -> SavedUnits {
        let [rows, width] = values.shape();
        let mut norm = self
            .layer
            .norm
            .as_ref()
            .map(|_| SavedNorm { normalized: ScratchMatrix::new([rows, width]), inverse_stds: vec![0.0; rows] });
        let mut derivatives = ScratchMatrix::new([rows, width]);
        for index in 0..rows {
            let row = values.row(index);
            self.apply_dropout(index, row);
            if let (Some(affine), Some(saved)) = (&self.layer.norm, &mut norm) {
                saved.inverse_stds[index] = self.layer_norm(affine, row, saved.normalized.view_mut().row(index));
            }
            activate(self.activation, row, derivatives.view_mut().row(index));
        }
        SavedUnits { derivatives, norm }
    }

    /// Turns the gradient of the layer's output into that of its matrix product, in place. Adds the layer
    /// norm's gradients to `grad_weights`, which is laid out like the weights.
    #[inline(always)]
    pub fn backward(&self, saved: &SavedUnits, gradient: &mut MatrixMut<'_>, mut grad_weights: Option<&mut [f32]>) {
        for index in 0..gradient.shape()[0] {
            let row = gradient.row(index);
            for (grad, derivative) in row.iter_mut().zip(saved.derivatives.view().row(index)) {
                *grad *= derivative;
            }
            if let (Some((gain, shift)), Some(norm)) = (&self.layer.norm, &saved.norm) {
                let normalized = norm.normalized.view().row(index);
                if let Some(grad_weights) = &mut grad_weights {
                    for (grad_gain, (grad, x)) in grad_weights[gain.clone()].iter_mut().zip(row.iter().zip(normalized))
                    {
                        *grad_gain += grad * x;
                    }
                    add_assign(&mut grad_weights[shift.clone()], row);
                }
                layer_norm_backward(row, &self.weights[gain.clone()], normalized, norm.inverse_stds[index]);
            }
            self.apply_dropout(index, row);
        }
    }

    /// Applies layer norm to `row` in place and fills in `normalized`. Returns one over the standard deviation.
    #[inline(always)]
    fn layer_norm(&self, (gain, shift): &(Range<usize>, Range<usize>), row: &mut [f32], normalized: &mut [f32]) -> f32 {
        let width = row.len() as f32;
        let mean = vector_sum(row) / width;
        let variance = sum_pairs(row, row, |x, _| (x - mean) * (x - mean)) / width;
        let inverse_std = 1.0 / (variance + Layer::NORM_EPSILON).sqrt();
        let affine = self.weights[gain.clone()].iter().zip(&self.weights[shift.clone()]);
        for ((x, normalized), (gain, shift)) in row.iter_mut().zip(normalized).zip(affine) {
            *normalized = (*x - mean) * inverse_std;
            *x = *normalized * gain + shift;
        }
        inverse_std
    }

    #[inline(always)]
    fn apply_dropout(&self, index: usize, row: &mut [f32]) {
        if let Some(dropout) = self.dropout {
            let first_unit = (self.first_row + index) * row.len();
            for (unit, x) in row.iter_mut().enumerate() {
                *x *= dropout.factor(first_unit + unit);
            }
        }
    }
}

/// Turns the gradient of one row of a layer norm's output into that of its input, in place.
#[inline(always)]
fn layer_norm_backward(gradient: &mut [f32], gains: &[f32], normalized: &[f32], inverse_std: f32) {
    for (grad, gain) in gradient.iter_mut().zip(gains) {
        *grad *= gain;
    }
    let width = gradient.len() as f32;
    let mean = vector_sum(gradient) / width;
    let projection = sum_pairs(gradient, normalized, |grad, x| grad * x) / width;
    for (grad, x) in gradient.iter_mut().zip(normalized) {
        *grad = (*grad - mean - x * projection) * inverse_std;
    }
}
