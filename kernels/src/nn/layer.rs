//! The description of one dense layer.

use std::ops::Range;

use super::activation::Activation;

/// One layer, and where its parts lie among a member's weights.
#[derive(Debug, Clone)]
pub struct Layer {
    pub inputs: usize,
    pub outputs: usize,
    /// The weight matrix, [inputs, outputs], row-major.
    pub weight: Range<usize>,
    pub bias: Range<usize>,
    /// The layer norm's gain and shift.
    pub norm: Option<(Range<usize>, Range<usize>)>,
    pub activation: Option<Activation>,
    /// The probability that a unit is dropped.
    pub dropout: f32,
}

impl Layer {
    /// The layer norm adds this to each variance.
    pub const NORM_EPSILON: f32 = 1e-5;
}
