//! The description of one dense layer.

use std::ops::Range;

use super::activation::Activation;

/// One layer, and where its parts lie among a member's weights.
#[derive(Debug, Clone)]
pub struct Layer {
    pub inputs: usize,
    pub outputs: usize,
    /// [inputs, outputs], row-major.
    pub weight: Range<usize>,
    pub bias: Range<usize>,
    /// The layer norm's gain and shift.
    pub norm: Option<(Range<usize>, Range<usize>)>,
    pub activation: Option<Activation>,
    pub dropout: f32,
}

impl Layer {
    pub const NORM_EPSILON: f32 = 1e-5;
}
