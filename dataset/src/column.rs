//! One named column of a file: its rows, and how a reader adds to them.

use std::hash::{DefaultHasher, Hash, Hasher};

use covey_proto::{Dtype, Invalid, require};

use crate::budget::Budget;
use crate::names::{Name, Role};
use crate::numbers::Decimal;

/// The shape of a column whose rows have all been blank so far.
const UNKNOWN_SHAPE: [usize; 1] = [0];

pub struct Column {
    /// The title as the file has it.
    pub title: String,
    pub name: Name,
    pub content: Content,
    pub dtype: Dtype,
    /// The shape of one row of numbers.
    pub shape: Vec<usize>,
    pub data: Vec<u8>,
    /// For each row up to the last empty one, whether it is empty. Its numbers are then zero.
    blank: Vec<bool>,
    pub rows: usize,
}

pub enum Content {
    Numbers,
    /// Each row is a PNG or JPEG file, which ends at this byte of the data.
    Images {
        ends: Vec<usize>,
    },
    /// The column cannot be read, for this reason. That is an error only if the run needs it.
    Unusable(Invalid),
}

/// A number that stands for a piece of text.
pub fn label(text: impl AsRef<[u8]>) -> f64 {
    let mut hasher = DefaultHasher::new();
    text.as_ref().hash(&mut hasher);
    (hasher.finish() >> 11) as f64
}

impl Column {
    /// `shape` begins with the rows, and `data` is as long as it says.
    pub fn array(title: &str, name: Name, dtype: Dtype, shape: &[usize], data: Vec<u8>) -> Self {
        let (&rows, shape) = shape.split_first().unwrap_or((&1, &[]));
        let content = Content::Numbers;
        Self { title: title.to_owned(), name, content, dtype, shape: shape.to_vec(), data, blank: Vec::new(), rows }
    }

    /// A column to fill a row at a time. It holds float64 unless its dtype is changed before the first row.
    pub fn cells(title: &str, name: Name) -> Self {
        Self { shape: UNKNOWN_SHAPE.into(), ..Self::array(title, name, Dtype::Float64, &[0], Vec::new()) }
    }

    /// Adds a row of float64. No values make a blank.
    pub fn push(&mut self, values: &[f64], budget: &Budget<'_>) -> Result<(), Invalid> {
        if values.is_empty() {
            return self.push_blank(budget);
        }
        self.begin_row(&[values.len()], budget)?;
        self.data.extend(values.iter().flat_map(|value| value.to_le_bytes()));
        Ok(())
    }

    /// Adds a row that is written as text. `values` is a buffer that the cells share.
    pub fn push_text(
        &mut self,
        cell: &str,
        decimal: Decimal,
        values: &mut Vec<f64>,
        budget: &Budget<'_>,
    ) -> Result<(), Invalid> {
        values.clear();
        if self.name.is_label() {
            if !cell.is_empty() {
                values.push(label(cell));
            }
        } else if self.name.role == Role::Step {
            // A step's number only helps to find where episodes begin, and may be a time of day.
            let _ = decimal.read(cell, values);
        } else {
            decimal.read(cell, values)?;
        }
        self.push(values, budget)
    }

    /// Adds a row whose elements are of the column's dtype.
    pub fn push_elements(&mut self, shape: &[usize], elements: &[u8], budget: &Budget<'_>) -> Result<(), Invalid> {
        self.begin_row(shape, budget)?;
        self.data.extend_from_slice(elements);
        Ok(())
    }

    /// Adds a row to a column of images.
    pub fn push_image(&mut self, file: &[u8], budget: &Budget<'_>) -> Result<(), Invalid> {
        budget.spend(file.len() + size_of::<usize>())?;
        self.data.extend_from_slice(file);
        match &mut self.content {
            Content::Images { ends } => ends.push(self.data.len()),
            content => *content = Content::Images { ends: vec![self.data.len()] },
        }
        self.rows += 1;
        Ok(())
    }

    pub fn push_blank(&mut self, budget: &Budget<'_>) -> Result<(), Invalid> {
        budget.spend(self.row_bytes() + 1)?;
        self.data.resize(self.data.len() + self.row_bytes(), 0);
        self.rows += 1;
        self.mark_blank(self.rows - 1);
        Ok(())
    }

    /// Counts a row whose elements are about to be appended. The first such row sets the shape.
    fn begin_row(&mut self, shape: &[usize], budget: &Budget<'_>) -> Result<(), Invalid> {
        if self.shape == UNKNOWN_SHAPE {
            self.shape = shape.to_vec();
            let earlier_blanks = self.rows.saturating_mul(self.row_bytes());
            budget.spend(earlier_blanks)?;
            self.data = vec![0; earlier_blanks];
        }
        if let ([found], [expected]) = (shape, &self.shape[..]) {
            require!(found == expected, "it has {found} numbers, and earlier rows have {expected}");
        } else {
            require!(shape == self.shape, "it has shape {shape:?}, and earlier rows have {:?}", self.shape);
        }
        self.rows += 1;
        budget.spend(self.row_bytes())
    }

    pub fn mark_blank(&mut self, row: usize) {
        self.blank.resize(self.blank.len().max(row + 1), false);
        self.blank[row] = true;
    }

    pub fn drop_last_row(&mut self) {
        self.rows = self.rows.saturating_sub(1);
    }

    pub fn elements(&self) -> usize {
        self.shape.iter().fold(1, |product, &side| product.saturating_mul(side))
    }

    fn row_bytes(&self) -> usize {
        self.elements().saturating_mul(self.dtype.size())
    }

    pub fn is_blank(&self, row: usize) -> bool {
        self.blank.get(row) == Some(&true)
    }

    pub fn has_images(&self) -> bool {
        matches!(self.content, Content::Images { .. })
    }

    pub fn check_usable(&self) -> Result<(), Invalid> {
        match &self.content {
            Content::Unusable(cause) => Err(cause.clone()),
            _ => Ok(()),
        }
    }

    pub fn row(&self, row: usize) -> &[u8] {
        if let Content::Images { ends } = &self.content {
            let start = row.checked_sub(1).map_or(0, |before| ends[before]);
            return &self.data[start..ends[row]];
        }
        let bytes = self.row_bytes();
        &self.data[row * bytes..][..bytes]
    }

    /// The first number in a row, or 0 for a blank.
    pub fn number(&self, row: usize) -> f64 {
        self.dtype.to_f64(self.row(row)).first().copied().unwrap_or(0.0)
    }

    /// The bits of a row's one number, which tell apart integers that a float64 would round alike.
    pub fn bits(&self, row: usize) -> u64 {
        self.row(row).iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte))
    }
}
