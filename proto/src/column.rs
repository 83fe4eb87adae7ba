//! Packing a field's rows into a column, and checking a column against its field.

use bytes::Bytes;

use crate::field::Field;
use crate::v1::{self, Dtype};
use crate::{Invalid, require};

impl Field {
    /// Labels whole rows of this field for the wire.
    pub fn column(&self, data: Bytes) -> v1::Column {
        v1::Column {
            name: self.name.clone(),
            dtype: self.dtype.into(),
            shape: self.column_shape(data.len() / self.row_bytes()).map(|side| side as u32).collect(),
            data,
        }
    }

    fn column_shape(&self, rows: usize) -> impl Iterator<Item = usize> {
        std::iter::once(rows).chain(self.shape.iter().copied())
    }

    /// The data of this field's column, if there is one with the right dtype, shape and length.
    pub fn find_in(&self, columns: &[v1::Column], rows: usize) -> Result<Bytes, Invalid> {
        let name = &self.name;
        let column = columns.iter().find(|column| column.name == *name);
        let column = column.ok_or_else(|| Invalid(format!("column {name:?} is missing")))?;
        require!(column.dtype() == self.dtype, "column {name:?} has dtype {}; expected {}", column.dtype(), self.dtype);
        require!(
            column.shape.iter().map(|&side| side as usize).eq(self.column_shape(rows)),
            "column {name:?} has shape {:?}; expected {:?}",
            &column.shape[..column.shape.len().min(16)],
            self.column_shape(rows).collect::<Vec<_>>()
        );
        let expected = rows.saturating_mul(self.row_bytes());
        require!(
            column.data.len() == expected,
            "column {name:?} has {} bytes; its dtype and shape need {expected}",
            column.data.len()
        );
        Ok(column.data.clone())
    }

    /// Appends one element of a row, if a shard would take it. The error says what is wrong with it.
    pub fn push(&self, element: usize, value: f64, column: &mut Vec<u8>) -> Result<(), Invalid> {
        let (low, high) = self.bounds(element);
        let is_inside = (self.rounded(low)..=self.rounded(high)).contains(&self.rounded(value));
        require!((value as f32).is_finite(), "{value:?} is not a finite float32");
        require!(
            is_inside || !self.has_enforced_bounds(),
            "{value} is outside [{low}, {high}]; clip it or widen the space"
        );
        require!(self.dtype.push(value, column), "{value} is not a value of type {}", self.dtype);
        Ok(())
    }

    /// One row of an observation field or of the action, from its elements.
    pub fn row_of(&self, values: &[f64]) -> Result<Vec<u8>, Invalid> {
        let name = self.name.escape_debug();
        let elements = self.elements();
        require!(
            values.len() == elements,
            "{name} has {} numbers; its shape {:?} needs {elements}",
            values.len(),
            self.shape
        );
        let mut row = Vec::with_capacity(self.row_bytes());
        for (element, &value) in values.iter().enumerate() {
            self.push(element, value, &mut row).map_err(|error| Invalid(format!("{name}[{element}]: {error}")))?;
        }
        Ok(row)
    }

    /// The value in this field's precision. A bound such as 0.4 has no float32; the nearest one must count as inside.
    fn rounded(&self, value: f64) -> f64 {
        if self.dtype == Dtype::Float32 { f64::from(value as f32) } else { value }
    }

    /// Checks the values of whole rows, as a shard does for a part of an observation.
    pub fn check_observed(&self, data: &[u8]) -> Result<(), Invalid> {
        if self.categorical { self.check_bounded(data) } else { self.check_well_formed(data) }
    }

    pub(crate) fn check_bounded(&self, data: &[u8]) -> Result<(), Invalid> {
        self.check_well_formed(data)?;
        if self.low.is_empty() {
            return Ok(());
        }
        let elements = self.elements();
        let bounds: Vec<_> =
            self.low.iter().zip(&self.high).map(|(&low, &high)| self.rounded(low)..=self.rounded(high)).collect();
        let mut bounds = bounds.iter().cycle();
        let inside = |value| bounds.next().is_some_and(|range| range.contains(&value));
        let Some((index, value)) = self.dtype.first_refused(data, inside) else { return Ok(()) };
        let (low, high) = self.bounds(index % elements);
        Err(Invalid(format!("{} is outside [{low}, {high}]; clip it or widen the space", self.quote(index, value))))
    }

    fn check_well_formed(&self, data: &[u8]) -> Result<(), Invalid> {
        let (refused, rule) = if self.dtype == Dtype::Bool {
            (self.dtype.first_refused(data, |x| x <= 1.0), "a bool must be 0 or 1")
        } else if self.dtype.all_finite(data) {
            return Ok(());
        } else {
            let refused = self.dtype.first_refused(data, |x| (x as f32).is_finite());
            (refused, "values must be finite and within the range of float32")
        };
        match refused {
            Some((index, value)) => Err(Invalid(format!("{}; {rule}", self.quote(index, value)))),
            None => Ok(()),
        }
    }

    /// Names an element in an error, as `action[3][0] = 2.4`: the row, then the element if a row has several.
    fn quote(&self, index: usize, value: f64) -> String {
        let name = self.name.escape_debug();
        let elements = self.elements();
        let value = if self.dtype == Dtype::Float32 { (value as f32).to_string() } else { value.to_string() };
        match elements {
            1 => format!("{name}[{index}] = {value}"),
            _ => format!("{name}[{}][{}] = {value}", index / elements, index % elements),
        }
    }
}
