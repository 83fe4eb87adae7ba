//! One array of a step: its type, shape and bounds.

use serde::{Deserialize, Serialize};

use crate::v1::{self, Dtype};
use crate::{Invalid, require};

const MAX_NAME_BYTES: usize = 256;
const MAX_RANK: usize = 8;
const MAX_ELEMENTS: usize = 1 << 24;
/// A categorical field becomes one-hot inputs or one output per choice.
const MAX_CHOICES: f64 = (1 << 20) as f64;

/// One array of a step. See `Field` in `experience.proto`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub low: Vec<f64>,
    pub high: Vec<f64>,
    pub categorical: bool,
}

impl Field {
    /// An array of quantities with no bounds.
    pub fn new(name: &str, dtype: Dtype, shape: &[usize]) -> Self {
        Self {
            name: name.to_owned(),
            dtype,
            shape: shape.to_vec(),
            low: Vec::new(),
            high: Vec::new(),
            categorical: false,
        }
    }

    /// A float32 vector with bounds for each element.
    pub fn bounded(name: &str, low: &[f64], high: &[f64]) -> Self {
        Self { low: low.to_vec(), high: high.to_vec(), ..Self::new(name, Dtype::Float32, &[low.len()]) }
    }

    /// One of `0..choices`, as an int64.
    pub fn discrete(name: &str, choices: usize) -> Self {
        Self {
            low: vec![0.0],
            high: vec![choices as f64 - 1.0],
            categorical: true,
            ..Self::new(name, Dtype::Int64, &[])
        }
    }

    pub fn elements(&self) -> usize {
        self.shape.iter().product()
    }

    pub fn row_bytes(&self) -> usize {
        self.elements() * self.dtype.size()
    }

    /// The inclusive bounds of one element, infinite if the field has none.
    pub fn bounds(&self, element: usize) -> (f64, f64) {
        match self.low.len() {
            0 => (f64::NEG_INFINITY, f64::INFINITY),
            1 => (self.low[0], self.high[0]),
            _ => (self.low[element], self.high[element]),
        }
    }

    /// How many values one element of a categorical field can take.
    pub fn choices(&self, element: usize) -> usize {
        let (low, high) = self.bounds(element);
        (high - low + 1.0) as usize
    }

    /// Whether a value outside the bounds is refused. A measured observation may overstep its own.
    pub(crate) fn has_enforced_bounds(&self) -> bool {
        self.categorical || self.name == "action"
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        let Self { name, shape, low, high, .. } = self;
        require!(
            (1..=MAX_NAME_BYTES).contains(&name.len()),
            "a field's name must have 1 to {MAX_NAME_BYTES} bytes, not {}",
            name.len()
        );
        require!(self.dtype != Dtype::Unspecified, "field {name:?} has no dtype");
        require!(shape.len() <= MAX_RANK, "field {name:?} has {} axes; the limit is {MAX_RANK}", shape.len());
        let elements = shape.iter().fold(1usize, |product, &side| product.saturating_mul(side));
        require!(
            (1..=MAX_ELEMENTS).contains(&elements),
            "field {name:?} has shape {shape:?}; it must hold 1 to {MAX_ELEMENTS} elements"
        );
        require!(
            low.len() == high.len() && [0, 1, elements].contains(&low.len()),
            "field {name:?} has {} low and {} high bounds; give none, one or {elements} of each",
            low.len(),
            high.len()
        );
        for (low, high) in low.iter().zip(high) {
            require!(
                (*low as f32).is_finite() && (*high as f32).is_finite() && low <= high,
                "field {name:?} has bounds [{low}, {high}]; they must be finite and in order"
            );
        }
        if self.categorical {
            require!(
                !self.dtype.is_float() && !low.is_empty() && low.iter().chain(high).all(|x| x.fract() == 0.0),
                "categorical field {name:?} needs an integer dtype and whole-number bounds"
            );
            let choices: f64 = (0..elements).map(|element| self.choices(element) as f64).sum();
            require!(choices <= MAX_CHOICES, "field {name:?} has {choices} choices; the limit is {MAX_CHOICES}");
        }
        Ok(())
    }
}

impl From<&v1::Field> for Field {
    fn from(field: &v1::Field) -> Self {
        Self {
            name: field.name.clone(),
            dtype: field.dtype(),
            shape: field.shape.iter().map(|&side| side as usize).collect(),
            low: field.low.clone(),
            high: field.high.clone(),
            categorical: field.categorical,
        }
    }
}

impl From<&Field> for v1::Field {
    fn from(field: &Field) -> Self {
        Self {
            name: field.name.clone(),
            dtype: field.dtype.into(),
            shape: field.shape.iter().map(|&side| side as u32).collect(),
            low: field.low.clone(),
            high: field.high.clone(),
            categorical: field.categorical,
        }
    }
}
