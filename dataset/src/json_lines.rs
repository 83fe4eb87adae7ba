//! Logs with a JSON object for each step, or for each episode.

use std::collections::HashMap;

use covey_proto::{Invalid, require};
use serde_json::Value;

use crate::budget::Budget;
use crate::column::{Column, label};
use crate::json_records::{for_each_record, to_standard_json};
use crate::names::{Name, Role};
use crate::numbers::Decimal;
use crate::sheet::{Sheet, Take, bad_cell};

pub fn read(text: String, budget: &Budget<'_>, take: Take<'_>) -> Result<(), Invalid> {
    let standard = to_standard_json(&text);
    drop(text);
    let mut steps = StepSheet::default();
    for_each_record(&standard, &mut |row, record| {
        require!(
            record.is_object(),
            "row {row} is not an object such as {{\"obs\": [0.1], \"action\": 0, \"reward\": 1}}"
        );
        let mut cells = Vec::new();
        flatten(String::new(), record, &mut cells);
        match as_episode(&cells, budget).map_err(|error| Invalid(format!("the episode in row {row}, {error}")))? {
            Some(sheet) => take(Sheet { place: format!("the episode in row {row}, "), ..sheet }),
            None => steps.add_row(row, &cells, budget),
        }
    })?;
    drop(standard);
    if steps.sheet.lines.is_empty() { Ok(()) } else { take(steps.sheet) }
}

/// The sheet that the records of single steps add up to.
#[derive(Default)]
struct StepSheet {
    sheet: Sheet,
    /// For each title, the index of its column, if it is of use.
    indices: HashMap<String, Option<usize>>,
}

impl StepSheet {
    /// A key that a row lacks is blank there.
    fn add_row(&mut self, row: usize, cells: &[(String, Value)], budget: &Budget<'_>) -> Result<(), Invalid> {
        for (title, value) in cells {
            let Some(index) = self.index_of(title) else { continue };
            let Sheet { columns, lines, .. } = &mut self.sheet;
            let column = &mut columns[index];
            // If a title comes twice in one row, the first value counts.
            if column.rows <= lines.len() {
                push_at(column, lines.len(), value, budget).map_err(|error| bad_cell(row, title, error))?;
            }
        }
        self.sheet.lines.push(row);
        for column in &mut self.sheet.columns {
            pad_with_blanks(column, self.sheet.lines.len(), budget)?;
        }
        Ok(())
    }

    /// A title that is new, and of use, gets a column.
    fn index_of(&mut self, title: &str) -> Option<usize> {
        if let Some(&index) = self.indices.get(title) {
            return index;
        }
        let index = self.sheet.name(title).map(|name| {
            self.sheet.columns.push(Column::cells(title, name));
            self.sheet.columns.len() - 1
        });
        self.indices.insert(title.to_owned(), index);
        index
    }
}

/// A sheet of the record's lists, if its reward is a list of several, or is one under a plural.
fn as_episode(cells: &[(String, Value)], budget: &Budget<'_>) -> Result<Option<Sheet>, Invalid> {
    let lists = || cells.iter().filter_map(|(title, value)| Some((title, value.as_array()?)));
    let is_reward = |title: &str| Name::parse(title).is_some_and(|name| name.role == Role::Reward);
    if !lists().any(|(title, items)| (items.len() > 1 || title.ends_with('s')) && is_reward(title)) {
        return Ok(None);
    }
    let mut sheet = Sheet { is_whole: true, ..Sheet::default() };
    for (title, items) in lists() {
        let Some(name) = sheet.name(title) else { continue };
        let mut column = Column::cells(title, name);
        for (row, item) in items.iter().enumerate() {
            push(&mut column, item, budget).map_err(|error| bad_cell(format_args!("{row} (from 0)"), title, error))?;
        }
        sheet.columns.push(column);
    }
    // A lone flag says how the episode ended.
    let last_row = sheet.steps().saturating_sub(1);
    for (title, value) in cells.iter().filter(|(_, value)| !value.is_array()) {
        if let Some(name) = sheet.name(title)
            && matches!(name.role, Role::Terminated | Role::Truncated | Role::Done)
        {
            let mut flag = Column::cells(title, name);
            push_at(&mut flag, last_row, value, budget).map_err(|error| bad_cell("0", title, error))?;
            sheet.columns.push(flag);
        }
    }
    Ok(Some(sheet))
}

fn pad_with_blanks(column: &mut Column, rows: usize, budget: &Budget<'_>) -> Result<(), Invalid> {
    (column.rows..rows).try_for_each(|_| column.push_blank(budget))
}

/// Puts a value in this row, with blanks in any rows that the column lacks before it.
fn push_at(column: &mut Column, row: usize, value: &Value, budget: &Budget<'_>) -> Result<(), Invalid> {
    pad_with_blanks(column, row, budget)?;
    push(column, value, budget)
}

fn push(column: &mut Column, value: &Value, budget: &Budget<'_>) -> Result<(), Invalid> {
    if value.is_null() {
        return column.push_blank(budget);
    }
    let mut values = Vec::new();
    if column.name.is_label() {
        values.push(value.as_str().map_or_else(|| label(value.to_string()), label));
    } else if column.name.role == Role::Step {
        values.extend(value.as_f64());
    } else {
        append_numbers(value, &mut values)?;
    }
    column.push(&values, budget)
}

fn append_numbers(value: &Value, values: &mut Vec<f64>) -> Result<(), Invalid> {
    match value {
        Value::Number(number) => values.extend(number.as_f64()),
        Value::Bool(flag) => values.push(f64::from(*flag)),
        Value::String(text) => Decimal::Point.read(text, values)?,
        Value::Array(items) => items.iter().try_for_each(|item| append_numbers(item, values))?,
        Value::Null | Value::Object(_) => return Err(Invalid(format!("{:.60} is not a number", value.to_string()))),
    }
    Ok(())
}

/// Adds a cell for each value in nested objects, under its dotted path.
fn flatten(title: String, value: Value, cells: &mut Vec<(String, Value)>) {
    let Value::Object(entries) = value else { return cells.push((title, value)) };
    for (key, value) in entries {
        flatten(if title.is_empty() { key } else { format!("{title}.{key}") }, value, cells);
    }
}
