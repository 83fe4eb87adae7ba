//! Logs with a JSON object for each step, or for each episode.

use std::collections::HashMap;

use covey_proto::{Invalid, require};
use serde_json::Value;

use crate::names::{Name, Role};
use crate::numbers::Decimal;
use crate::sheet::{Column, Sheet, bad_cell, is_comment, label};

pub fn read(text: &str, take: &mut dyn FnMut(Sheet) -> Result<(), Invalid>) -> Result<(), Invalid> {
    let text = to_standard_json(text);
    let mut steps = StepSheet::default();
    let mut stream = serde_json::Deserializer::from_str(&text).into_iter::<Value>();
    let mut line = 1;
    let mut last_start = 0;
    loop {
        let start = text.len() - text[stream.byte_offset()..].trim_start().len();
        line += text[last_start..start].matches('\n').count();
        last_start = start;
        let Some(value) = stream.next() else { break };
        // In a file that is one list, rows are counted by item.
        let records = match value.map_err(|error| Invalid(format!("row {line} is not JSON: {error}")))? {
            Value::Array(items) => (1..).zip(items).collect(),
            record => vec![(line, record)],
        };
        for (row, record) in records {
            require!(
                record.is_object(),
                "row {row} is not an object such as {{\"obs\": [0.1], \"action\": 0, \"reward\": 1}}"
            );
            let mut cells = Vec::new();
            flatten(String::new(), record, &mut cells);
            match as_episode(&cells).map_err(|error| Invalid(format!("the episode in row {row}, {error}")))? {
                Some(sheet) => take(Sheet { place: format!("the episode in row {row}, "), ..sheet })?,
                None => steps.add_row(row, &cells)?,
            }
        }
    }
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
    fn add_row(&mut self, row: usize, cells: &[(String, Value)]) -> Result<(), Invalid> {
        let Sheet { columns, lines, .. } = &mut self.sheet;
        for (title, value) in cells {
            let index = *self.indices.entry(title.clone()).or_insert_with(|| {
                columns.push(Column::cells(title, Name::parse(title)?));
                Some(columns.len() - 1)
            });
            let Some(index) = index else { continue };
            let column = &mut columns[index];
            // If a title comes twice in one row, the first value counts.
            if column.rows <= lines.len() {
                push_at(column, lines.len(), value).map_err(|error| bad_cell(row, title, error))?;
            }
        }
        lines.push(row);
        for column in columns {
            pad_with_blanks(column, lines.len())?;
        }
        Ok(())
    }
}

/// A sheet of the record's lists, if its reward is a list of several, or is one under a plural.
fn as_episode(cells: &[(String, Value)]) -> Result<Option<Sheet>, Invalid> {
    let lists = || cells.iter().filter_map(|(title, value)| Some((title, value.as_array()?, Name::parse(title)?)));
    if !lists().any(|(title, items, name)| name.role == Role::Reward && (items.len() > 1 || title.ends_with('s'))) {
        return Ok(None);
    }
    let mut columns = Vec::new();
    for (title, items, name) in lists() {
        let mut column = Column::cells(title, name);
        for (row, item) in items.iter().enumerate() {
            push(&mut column, item).map_err(|error| bad_cell(format_args!("{row} (from 0)"), title, error))?;
        }
        columns.push(column);
    }
    // A lone flag says how the episode ended.
    let steps = columns.iter().find(|column| column.name.role == Role::Reward).map_or(0, |column| column.rows);
    for (title, value) in cells.iter().filter(|(_, value)| !value.is_array()) {
        if let Some(name) = Name::parse(title)
            && matches!(name.role, Role::Terminated | Role::Truncated | Role::Done)
        {
            let mut flag = Column::cells(title, name);
            push_at(&mut flag, steps.saturating_sub(1), value).map_err(|error| bad_cell("0", title, error))?;
            columns.push(flag);
        }
    }
    Ok(Some(Sheet { columns, is_whole: true, ..Sheet::default() }))
}

fn pad_with_blanks(column: &mut Column, rows: usize) -> Result<(), Invalid> {
    for _ in column.rows..rows {
        column.push(&[])?;
    }
    Ok(())
}

/// Puts a value in this row, with blanks in any rows that the column lacks before it.
fn push_at(column: &mut Column, row: usize, value: &Value) -> Result<(), Invalid> {
    pad_with_blanks(column, row)?;
    push(column, value)
}

fn push(column: &mut Column, value: &Value) -> Result<(), Invalid> {
    if value.is_null() {
        return column.push(&[]);
    }
    let mut values = Vec::new();
    if column.name.is_label() {
        values.push(value.as_str().map_or_else(|| label(&value.to_string()), label));
    } else if column.name.role == Role::Step {
        values.extend(value.as_f64());
    } else {
        append_numbers(value, &mut values)?;
    }
    column.push(&values)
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

/// Drops comment lines, and quotes the bare NaN and Infinity that Python writes.
fn to_standard_json(text: &str) -> String {
    let mut standard = String::with_capacity(text.len());
    for mut rest in text.lines().map(|line| line.trim_start_matches('\u{feff}')) {
        let mut is_quoted = false;
        let mut is_escaped = false;
        while let Some(letter) = rest.chars().next() {
            if !is_quoted && is_comment(rest) {
                break;
            }
            let bare = ["NaN", "Infinity", "-Infinity"].into_iter().find(|word| !is_quoted && rest.starts_with(word));
            match bare {
                Some(word) => standard.extend(["\"", word, "\""]),
                None => standard.push(letter),
            }
            rest = &rest[bare.map_or(letter.len_utf8(), str::len)..];
            is_quoted ^= letter == '"' && !is_escaped;
            is_escaped = letter == '\\' && !is_escaped;
        }
        standard.push('\n');
    }
    standard
}
