//! A file's columns, whatever its format, and which of them make up a field.

use std::fmt::Display;
use std::hash::{DefaultHasher, Hash, Hasher};

use covey_proto::{Dtype, Field, Invalid, Schema, require};

use crate::names::{Name, Role, leaf, words};

#[derive(Default)]
pub struct Sheet {
    /// Where the sheet is in its file, if the file has several, as errors say it: "episode_3, ".
    pub place: String,
    pub columns: Vec<Column>,
    /// In a text file, the line of each row. Rows of arrays are counted from 0.
    pub lines: Vec<usize>,
    /// Whether the sheet is known to hold whole episodes.
    pub is_whole: bool,
}

pub struct Column {
    /// The title as the file has it.
    pub title: String,
    pub name: Name,
    pub dtype: Dtype,
    /// The shape of one row.
    pub shape: Vec<usize>,
    pub data: Vec<u8>,
    /// For each row of a text file, whether its cell is empty. Its data is then zero.
    pub blank: Vec<bool>,
    pub rows: usize,
}

pub fn bad_cell(row: impl Display, title: &str, cause: impl Display) -> Invalid {
    Invalid(format!("row {row}, column {title:?}: {cause}"))
}

pub fn is_comment(line: &str) -> bool {
    ["#", "//", "```"].iter().any(|mark| line.starts_with(mark))
}

/// A number that stands for a piece of text.
pub fn label(text: &str) -> f64 {
    let mut hasher = DefaultHasher::new();
    text.hash(&mut hasher);
    (hasher.finish() >> 11) as f64
}

impl Column {
    /// `shape` begins with the rows, and `data` is as long as it says.
    pub fn array(title: &str, name: Name, dtype: Dtype, shape: &[usize], data: Vec<u8>) -> Self {
        let (&rows, shape) = shape.split_first().unwrap_or((&1, &[]));
        Self { title: title.to_owned(), name, dtype, shape: shape.to_vec(), data, blank: Vec::new(), rows }
    }

    /// A column to fill with [`Self::push`].
    pub fn cells(title: &str, name: Name) -> Self {
        Self::array(title, name, Dtype::Float64, &[0, 0], Vec::new())
    }

    /// Adds a row. No values make a blank. The first cell that has any sets the width.
    pub fn push(&mut self, values: &[f64]) -> Result<(), Invalid> {
        if self.shape == [0] {
            self.shape = vec![values.len()];
        }
        let width = self.elements();
        require!(
            values.is_empty() || values.len() == width,
            "it has {} numbers, and earlier rows have {width}",
            values.len()
        );
        self.data.resize(self.rows * width * 8, 0);
        self.data.extend(values.iter().flat_map(|value| value.to_le_bytes()));
        self.rows += 1;
        self.data.resize(self.rows * width * 8, 0);
        self.blank.push(values.is_empty());
        Ok(())
    }

    pub fn elements(&self) -> usize {
        self.shape.iter().fold(1, |product, &side| product.saturating_mul(side))
    }

    pub fn is_blank(&self, row: usize) -> bool {
        self.blank.get(row) == Some(&true)
    }

    fn row(&self, row: usize) -> &[u8] {
        let bytes = self.data.len() / self.rows;
        &self.data[row * bytes..][..bytes]
    }
}

impl Sheet {
    pub fn bad_cell(&self, row: usize, column: &Column, cause: impl Display) -> Invalid {
        let row = self.lines.get(row).map_or_else(|| format!("{row} (from 0)"), usize::to_string);
        bad_cell(row, &column.title, cause)
    }

    pub fn has(&self, role: Role) -> bool {
        self.columns.iter().any(|column| column.name.role == role)
    }

    /// The one column of a role that has a number for each row, if there is such a column.
    pub fn scalar(&self, role: Role) -> Result<Option<&Column>, Invalid> {
        match self.best_named(role)[..] {
            [] => Ok(None),
            [only] if only.elements() <= 1 => Ok(Some(only)),
            [only] => {
                Err(Invalid(format!("column {:?} has {} numbers in a row; expected 1", only.title, only.elements())))
            }
            [first, second, ..] => Err(same_meaning(first, second)),
        }
    }

    /// The first number in a cell, or 0 for a blank.
    pub fn number(&self, column: &Column, row: usize) -> f64 {
        column.dtype.to_f64(column.row(row)).first().copied().unwrap_or(0.0)
    }

    /// The columns that hold a field's elements, in order. `is_only` says that the role has no other field.
    pub fn columns_of(&self, role: Role, field: &Field, is_only: bool) -> Result<Vec<&Column>, Invalid> {
        let columns = self.choose_columns(role, field, is_only)?;
        check_shape(&columns, role, field)?;
        Ok(columns)
    }

    /// The columns that hold the action's elements, in order. An action's parts may each have theirs, by name.
    pub fn action_columns(&self, schema: &Schema) -> Result<Vec<&Column>, Invalid> {
        let is_unnamed = |column: &&Column| column.name.rest.iter().all(|word| word.parse::<usize>().is_ok());
        let candidates = self.best_named(Role::Action);
        let has_whole = candidates.iter().any(|column| column.name.rest.is_empty());
        if schema.action_parts().is_empty() || has_whole || candidates.iter().all(is_unnamed) {
            return self.columns_of(Role::Action, schema.action(), true);
        }
        let parts = schema.action_parts().iter().map(|part| self.columns_of(Role::Action, part, false));
        Ok(parts.collect::<Result<Vec<_>, _>>()?.concat())
    }

    /// One column that is the whole field, or else numbered columns by their numbers, or else any under its name.
    fn choose_columns(&self, role: Role, field: &Field, is_only: bool) -> Result<Vec<&Column>, Invalid> {
        let candidates = self.best_named(role);
        let field_words = words(leaf(&field.name));
        let is_named = candidates.iter().any(|column| column.name.rest.starts_with(&field_words));
        let prefix = if is_only && !is_named { &[][..] } else { &field_words[..] };
        let numbers = |column: &Column| -> Option<Vec<usize>> {
            column.name.rest.strip_prefix(prefix)?.iter().map(|word| word.parse().ok()).collect()
        };
        let mut numbered: Vec<_> = candidates.iter().filter_map(|&column| Some((numbers(column)?, column))).collect();
        numbered.sort_by(|(one, _), (other, _)| one.cmp(other));
        for [(numbers, column), (next_numbers, next_column)] in numbered.array_windows() {
            if numbers == next_numbers {
                return Err(same_meaning(column, next_column));
            }
        }
        Ok(match numbered.first() {
            Some((numbers, whole)) if numbers.is_empty() => vec![whole],
            Some(_) => numbered.into_iter().map(|(_, column)| column).collect(),
            None => candidates.into_iter().filter(|column| column.name.rest.starts_with(prefix)).collect(),
        })
    }

    /// One row of a field, in its own dtype, from the columns of [`Self::columns_of`].
    pub fn row_of(&self, field: &Field, columns: &[&Column], row: usize) -> Result<Vec<u8>, Invalid> {
        let needs_no_conversion = |only: &Column| {
            only.dtype == field.dtype
                && only.blank.is_empty()
                && field.name != "action"
                && field.check_observed(only.row(row)).is_ok()
        };
        if let [only] = columns
            && needs_no_conversion(only)
        {
            return Ok(only.row(row).to_vec());
        }
        let mut bytes = Vec::with_capacity(field.row_bytes());
        for column in columns {
            if column.is_blank(row) {
                return Err(self.bad_cell(row, column, "it is empty"));
            }
            for (index, value) in column.dtype.to_f64(column.row(row)).into_iter().enumerate() {
                let element = bytes.len() / field.dtype.size();
                field.push(element, value, &mut bytes).map_err(|error| match column.elements() {
                    1 => self.bad_cell(row, column, error),
                    _ => self.bad_cell(row, column, format_args!("element {index}: {error}")),
                })?;
            }
        }
        Ok(bytes)
    }

    /// The columns of a role that have the most preferred of its names.
    fn best_named(&self, role: Role) -> Vec<&Column> {
        let all = || self.columns.iter().filter(|column| column.name.role == role);
        let best = all().map(|column| column.name.rank).min();
        all().filter(|column| Some(column.name.rank) == best).collect()
    }
}

/// Checks that a row of the columns, taken together, has the field's shape.
fn check_shape(columns: &[&Column], role: Role, field: &Field) -> Result<(), Invalid> {
    let what = format!(
        "{}{}",
        if [Role::NextObservation, Role::NextMask].contains(&role) { "next_" } else { "" },
        field.name.escape_debug()
    );
    require!(
        !columns.is_empty(),
        "there is no column for {what}; docs/datasets.md lists the names that are understood"
    );
    let elements = columns.iter().map(|column| column.elements()).fold(0, usize::saturating_add);
    let titles: Vec<_> = columns.iter().take(12).map(|column| &column.title).collect();
    require!(
        elements == field.elements(),
        "the columns {titles:?} have {elements} numbers in a row, but {what} has shape {:?}",
        field.shape
    );
    if let [only] = columns {
        let squeezed = |shape: &[usize]| shape.iter().copied().filter(|&side| side > 1).collect::<Vec<_>>();
        let is_flat = squeezed(&only.shape).len() < 2;
        require!(
            is_flat || squeezed(&only.shape) == squeezed(&field.shape),
            "column {:?} has rows of shape {:?}, but {what} has shape {:?}",
            only.title,
            only.shape,
            field.shape
        );
    }
    Ok(())
}

fn same_meaning(first: &Column, second: &Column) -> Invalid {
    Invalid(format!("the columns {:?} and {:?} mean the same; remove one", first.title, second.title))
}
