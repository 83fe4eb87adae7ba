//! Dropout, layer norm and the activation, applied to each row while it is in the L1 cache.

use super::activation::{Activation, activate};
use super::dropout::Dropout;
use super::layer::Layer;
use crate::runtime::matrix::{MatrixMut, Scratch};
use crate::runtime::scalar_math::sum_of;

/// All that follows one layer's product, for some rows of one member.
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
pub struct Slopes {
    activation: Scratch,
    /// With layer norm, the normalized values and each row's 1 / deviation.
    norm: Option<(Scratch, Vec<f32>)>,
}

impl HiddenUnits<'_> {
    #[inline(always)]
    pub fn forward(&self, values: &mut MatrixMut<'_>) -> Slopes {
        let [rows, width] = values.shape();
        let norm = self.layer.norm.as_ref().map(|_| (Scratch::new([rows, width]), vec![0.0; rows]));
        let mut slopes = Slopes { activation: Scratch::new([rows, width]), norm };
        for index in 0..rows {
            let row = values.row(index);
            self.drop_out(index, row);
            if let (Some((gain, shift)), Some((normalized, scales))) = (&self.layer.norm, &mut slopes.norm) {
                let center = mean_of(row, row, |x, _| x);
                scales[index] =
                    1.0 / (mean_of(row, row, |x, _| (x - center) * (x - center)) + Layer::NORM_EPSILON).sqrt();
                let scale = scales[index];
                let affine = self.weights[gain.clone()].iter().zip(&self.weights[shift.clone()]);
                for ((x, kept), (gain, shift)) in row.iter_mut().zip(normalized.view_mut().row(index)).zip(affine) {
                    *kept = (*x - center) * scale;
                    *x = *kept * gain + shift;
                }
            }
            activate(self.activation, row, slopes.activation.view_mut().row(index));
        }
        slopes
    }

    /// Turns the gradient of the layer's output into that of its product, in place. Adds the layer
    /// norm's gradients to `weight_gradient`, which is laid out like the weights.
    #[inline(always)]
    pub fn backward(&self, slopes: &Slopes, gradient: &mut MatrixMut<'_>, mut weight_gradient: Option<&mut [f32]>) {
        for index in 0..gradient.shape()[0] {
            let row = gradient.row(index);
            row.iter_mut().zip(slopes.activation.view().row(index)).for_each(|(g, slope)| *g *= slope);
            if let (Some((gain, shift)), Some((normalized, scales))) = (&self.layer.norm, &slopes.norm) {
                let normalized = normalized.view().row(index);
                let scale = scales[index];
                if let Some(sums) = &mut weight_gradient {
                    sums[gain.clone()]
                        .iter_mut()
                        .zip(row.iter().zip(normalized))
                        .for_each(|(sum, (g, x))| *sum += g * x);
                    sums[shift.clone()].iter_mut().zip(row.iter()).for_each(|(sum, g)| *sum += g);
                }
                row.iter_mut().zip(&self.weights[gain.clone()]).for_each(|(g, gain)| *g *= gain);
                let mean = mean_of(row, row, |g, _| g);
                let alignment = mean_of(row, normalized, |g, x| g * x);
                row.iter_mut().zip(normalized).for_each(|(g, x)| *g = (*g - mean - x * alignment) * scale);
            }
            self.drop_out(index, row);
        }
    }

    #[inline(always)]
    fn drop_out(&self, index: usize, row: &mut [f32]) {
        if let Some(dropout) = self.dropout {
            let first = (self.first_row + index) * row.len();
            row.iter_mut().enumerate().for_each(|(unit, x)| *x *= dropout.factor(first + unit));
        }
    }
}

#[inline(always)]
fn mean_of(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f32 {
    sum_of(a, b, term) / a.len() as f32
}
