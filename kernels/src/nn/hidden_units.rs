//! Dropout, layer norm and the activation, applied to a block of rows while it is in the core's cache.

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
    #[allow(clippy::manual_map, reason = "a closure would not be compiled for the instruction set")]
    pub fn forward(&self, values: &mut MatrixMut<'_>) -> SavedUnits {
        let [rows, width] = values.shape();
        for index in 0..rows {
            self.apply_dropout(index, values.row(index));
        }
        let norm = match &self.layer.norm {
            Some(affine) => Some(self.layer_norm(affine, values)),
            None => None,
        };
        let mut derivatives = ScratchMatrix::new([rows, width]);
        let mut derivative_rows = derivatives.view_mut();
        for index in 0..rows {
            activate(self.activation, values.row(index), derivative_rows.row(index));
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

    /// Applies layer norm to each row in place. Each stage is a loop of its own, so that the rows' chains of dependent
    /// instructions overlap.
    #[inline(always)]
    fn layer_norm(&self, (gain, shift): &(Range<usize>, Range<usize>), values: &mut MatrixMut<'_>) -> SavedNorm {
        let [rows, width] = values.shape();
        let mut means = vec![0.0; rows];
        let mut inverse_stds = vec![0.0; rows];
        for (index, mean) in means.iter_mut().enumerate() {
            *mean = vector_sum(values.row(index)) / width as f32;
        }
        for (index, (squares, mean)) in inverse_stds.iter_mut().zip(&means).enumerate() {
            let row = values.row(index);
            *squares = sum_pairs(row, row, |x, _| (x - mean) * (x - mean));
        }
        for value in &mut inverse_stds {
            *value = 1.0 / (*value / width as f32 + Layer::NORM_EPSILON).sqrt();
        }

        let mut normalized = ScratchMatrix::new([rows, width]);
        let mut normalized_rows = normalized.view_mut();
        for (index, (&mean, &inverse_std)) in means.iter().zip(&inverse_stds).enumerate() {
            let affine = self.weights[gain.clone()].iter().zip(&self.weights[shift.clone()]);
            for ((x, normalized), (gain, shift)) in
                values.row(index).iter_mut().zip(normalized_rows.row(index)).zip(affine)
            {
                *normalized = (*x - mean) * inverse_std;
                *x = *normalized * gain + shift;
            }
        }
        SavedNorm { normalized, inverse_stds }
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
