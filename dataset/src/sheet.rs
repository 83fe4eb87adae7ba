//! A file's columns, whatever its format, and which of them make up a field.

use std::fmt::Display;

use covey_proto::{Dtype, Field, Invalid, Schema, require};

use crate::column::Column;
use crate::image;
use crate::names::{Name, Role, leaf, looks_like_an_end, words};

/// What a reader gives each of a file's sheets to.
pub type Take<'a> = &'a mut dyn FnMut(Sheet) -> Result<(), Invalid>;

#[derive(Default)]
pub struct Sheet {
    /// Where the sheet is in its file, if the file has several, as errors say it: "episode_3, ".
    pub place: String,
    pub columns: Vec<Column>,
    /// In a text file, the line of each row. Rows of arrays are counted from 0.
    pub lines: Vec<usize>,
    /// Whether the sheet is known to hold whole episodes.
    pub is_whole: bool,
    /// The titles of the file's other columns that look as if they said where episodes end.
    pub ignored_ends: Vec<String>,
}

pub fn bad_cell(row: impl Display, title: &str, cause: impl Display) -> Invalid {
    Invalid(format!("row {row}, column {title:?}: {cause}"))
}

pub fn is_comment(line: &str) -> bool {
    ["#", "//", "```"].iter().any(|mark| line.starts_with(mark))
}

/// A shape without its sides of 1.
pub fn squeezed(shape: &[usize]) -> Vec<usize> {
    shape.iter().copied().filter(|&side| side != 1).collect()
}

impl Sheet {
    /// What a title names. If that is nothing, its column is noted as ignored.
    pub fn name(&mut self, title: &str) -> Option<Name> {
        let name = Name::parse(title);
        if name.is_none() {
            self.ignore(title);
        }
        name
    }

    pub fn ignore(&mut self, title: &str) {
        if looks_like_an_end(title) {
            self.ignored_ends.push(title.to_owned());
        }
    }

    /// The number of rewards.
    pub fn steps(&self) -> usize {
        self.best_named(Role::Reward).first().map_or(0, |column| column.rows)
    }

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
                && !only.is_blank(row)
                && field.name != "action"
                && field.check_observed(only.row(row)).is_ok()
        };
        if let [only] = columns
            && only.has_images()
        {
            return image::decode(only.row(row), field).map_err(|error| self.bad_cell(row, only, error));
        }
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
        let mut named: Vec<_> = self.columns.iter().filter(|column| column.name.role == role).collect();
        if named.iter().any(|column| column.name.is_an_end() && column.name.is_under_next()) {
            let is_under_next = self.reads_flags_under_next();
            named.retain(|column| column.name.is_under_next() == is_under_next);
        }
        let best = named.iter().map(|column| column.name.rank).min();
        named.retain(|column| Some(column.name.rank) == best);
        named
    }

    /// Flags under `next` are the step's own if its reward is there too. Beside plain flags and a plain reward, they
    /// may be those of the step after.
    fn reads_flags_under_next(&self) -> bool {
        let names = || self.columns.iter().map(|column| &column.name).filter(|name| !name.is_under_next());
        !(names().any(|name| name.role == Role::Reward) && names().any(Name::is_an_end))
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
    columns.iter().try_for_each(|column| column.check_usable())?;
    if let Some(images) = columns.iter().find(|column| column.has_images()) {
        require!(
            columns.len() == 1 && field.dtype == Dtype::Uint8 && !field.categorical,
            "column {:?} holds images, which must be the whole of a uint8 array; {what} is {} and has {} columns",
            images.title,
            field.dtype,
            columns.len()
        );
        // Each image is checked against the field's shape as it is decoded.
        return Ok(());
    }
    let elements = columns.iter().map(|column| column.elements()).fold(0, usize::saturating_add);
    let titles: Vec<_> = columns.iter().take(12).map(|column| &column.title).collect();
    require!(
        elements == field.elements(),
        "the columns {titles:?} have {elements} numbers in a row, but {what} has shape {:?}",
        field.shape
    );
    if let [only] = columns {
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
