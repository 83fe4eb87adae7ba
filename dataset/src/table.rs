//! From Arrow's record batches, which Parquet and Arrow files are read into, to a sheet.

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, Fields};
use covey_proto::Invalid;

use crate::budget::Budget;
use crate::column::{Column, Content};
use crate::names::Name;
use crate::sheet::{Sheet, bad_cell};
use crate::table_cells;

/// Says what a title names, or that its column is of no use.
pub type Naming<'a> = &'a dyn Fn(&str) -> Option<Name>;

pub struct Table {
    sheet: Sheet,
    /// The file's top-level columns that are of use. A batch must hold these and no others.
    pub roots: Vec<usize>,
    /// For each of the sheet's columns, its place in a batch and then in each struct around it.
    paths: Vec<Vec<usize>>,
    rows: usize,
}

impl Table {
    pub fn new(fields: &Fields, naming: Naming<'_>) -> Self {
        let mut table = Self { sheet: Sheet::default(), roots: Vec::new(), paths: Vec::new(), rows: 0 };
        for (root, field) in fields.iter().enumerate() {
            let columns_before = table.paths.len();
            table.add_columns(field.name(), field.data_type(), &[table.roots.len()], naming);
            if table.paths.len() > columns_before {
                table.roots.push(root);
            }
        }
        table
    }

    /// A struct has a column for each of its members, under a dotted title.
    fn add_columns(&mut self, title: &str, data_type: &DataType, path: &[usize], naming: Naming<'_>) {
        if let DataType::Struct(members) = data_type {
            // Hugging Face's datasets keep an image as the bytes of its file, beside the path that it came from.
            let is_image = members.len() == 2 && members.find("path").is_some();
            if let Some((index, bytes)) = members.find("bytes").filter(|_| is_image) {
                return self.add_columns(title, bytes.data_type(), &[path, &[index]].concat(), naming);
            }
            for (index, member) in members.iter().enumerate() {
                let title = format!("{title}.{}", member.name());
                self.add_columns(&title, member.data_type(), &[path, &[index]].concat(), naming);
            }
        } else if let Some(name) = naming(title) {
            self.sheet.columns.push(Column::cells(title, name));
            self.paths.push(path.to_vec());
        } else {
            self.sheet.ignore(title);
        }
    }

    pub fn add(&mut self, batch: &RecordBatch, budget: &Budget<'_>) -> Result<(), Invalid> {
        // A column of nulls takes no room in its file, however long it says that it is.
        budget.check(batch.num_rows().saturating_mul(size_of::<usize>()))?;
        for (column, path) in self.sheet.columns.iter_mut().zip(&self.paths) {
            if column.check_usable().is_err() {
                continue;
            }
            let (array, nulls) = member(batch, path);
            let mut row = self.rows;
            if let Err(cause) = table_cells::append(column, array, nulls, &mut row, budget) {
                column.content = Content::Unusable(bad_cell(format_args!("{row} (from 0)"), &column.title, cause));
            }
        }
        self.rows += batch.num_rows();
        Ok(())
    }

    pub fn finish(mut self) -> Sheet {
        for column in &mut self.sheet.columns {
            // An unusable column stopped at its first bad row.
            column.rows = self.rows;
        }
        self.sheet
    }
}

/// The array at a path, and the rows in which it or a struct around it is null.
fn member<'a>(batch: &'a RecordBatch, path: &[usize]) -> (&'a ArrayRef, Option<NullBuffer>) {
    let mut array = batch.column(path[0]);
    let mut nulls = array.logical_nulls();
    for &index in &path[1..] {
        array = array.as_struct().column(index);
        nulls = NullBuffer::union(nulls.as_ref(), array.logical_nulls().as_ref());
    }
    (array, nulls)
}
