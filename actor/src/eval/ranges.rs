//! The ranges of the values that an environment has given.

use covey_proto::Field;
use serde::Serialize;

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Range {
    /// If it is 0, the other fields mean nothing.
    pub count: u64,
    pub min: f64,
    pub mean: f64,
    pub max: f64,
}

impl Range {
    pub(super) fn add(&mut self, value: f64) {
        if self.count == 0 {
            self.min = value;
            self.max = value;
        }
        self.count += 1;
        self.min = self.min.min(value);
        self.max = self.max.max(value);
        self.mean += (value - self.mean) / self.count as f64;
    }
}

#[derive(Debug, Serialize)]
pub struct FieldRange {
    #[serde(flatten)]
    pub field: Field,
    /// The range of all its elements together.
    pub values: Range,
    #[serde(skip)]
    elements: Vec<Range>,
}

impl FieldRange {
    pub(super) fn new(field: &Field) -> Self {
        Self { field: field.clone(), values: Range::default(), elements: vec![Range::default(); field.elements()] }
    }

    pub(super) fn add(&mut self, row: &[u8]) {
        for (range, value) in self.elements.iter_mut().zip(self.field.dtype.to_f64(row)) {
            range.add(value);
            self.values.add(value);
        }
    }

    /// The distances from lowest to highest of the elements that have varied.
    pub fn spans(&self) -> Range {
        let mut spans = Range::default();
        let varied = self.elements.iter().filter(|range| range.max > range.min);
        varied.for_each(|range| spans.add(range.max - range.min));
        spans
    }
}
