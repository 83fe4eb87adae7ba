//! Logs with a JSON object for each step, or for each episode.

use std::collections::HashMap;

use covey_proto::{Invalid, require};
use serde_json::Value;

use crate::names::{Name, Role};
use crate::numbers::Decimal;
use crate::sheet::{Column, Sheet, bad_cell, is_comment, label};

pub fn read(text: &str, take: &mut dyn FnMut(Sheet) -> Result<(), Invalid>) -> Result<(), Invalid> {
    let text = standard(text);
    let mut steps = Builder::default();
    let mut stream = serde_json::Deserializer::from_str(&text).into_iter::<Value>();
    let mut line = 1;
    let mut counted = 0;
    loop {
        let start = text.len() - text[stream.byte_offset()..].trim_start().len();
        line += text[std::mem::replace(&mut counted, start)..start].matches('\n').count();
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
            match episode(&cells).map_err(|error| Invalid(format!("the episode in row {row}, {error}")))? {
                Some(sheet) => take(Sheet { place: format!("the episode in row {row}, "), ..sheet })?,
                None => steps.add_row(row, &cells)?,
            }
        }
    }
    if steps.sheet.lines.is_empty() { Ok(()) } else { take(steps.sheet) }
}

#[derive(Default)]
struct Builder {
    sheet: Sheet,
    /// For each title, its column if it is of use.
    places: HashMap<String, Option<usize>>,
}

impl Builder {
    /// A key that a row lacks is blank there.
    fn add_row(&mut self, row: usize, cells: &[(String, Value)]) -> Result<(), Invalid> {
        let Sheet { columns, lines, .. } = &mut self.sheet;
        for (title, value) in cells {
            let place = *self.places.entry(title.clone()).or_insert_with(|| {
                columns.push(Column::cells(title, Name::parse(title)?));
                Some(columns.len() - 1)
            });
            if let Some(column) = place.map(|place| &mut columns[place]).filter(|column| column.rows <= lines.len()) {
                fill(column, lines.len())
                    .and_then(|()| push(column, value))
                    .map_err(|error| bad_cell(row, title, error))?;
            }
        }
        lines.push(row);
        columns.iter_mut().try_for_each(|column| fill(column, lines.len()))
    }
}

/// A sheet of the record's lists, if its reward is a list of several, or is one under a plural.
fn episode(cells: &[(String, Value)]) -> Result<Option<Sheet>, Invalid> {
    let lists = || cells.iter().filter_map(|(title, value)| Some((title, value.as_array()?, Name::parse(title)?)));
    if !lists().any(|(title, items, name)| name.role == Role::Reward && (items.len() > 1 || title.ends_with('s'))) {
        return Ok(None);
    }
    let column = |(title, items, name): (&String, &Vec<Value>, Name)| {
        let mut column = Column::cells(title, name);
        for (row, item) in items.iter().enumerate() {
            push(&mut column, item).map_err(|error| bad_cell(format_args!("{row} (from 0)"), title, error))?;
        }
        Ok(column)
    };
    let mut columns = lists().map(column).collect::<Result<Vec<_>, Invalid>>()?;
    // A lone flag says how the episode ended.
    let steps = columns.iter().find(|column| column.name.role == Role::Reward).map_or(0, |column| column.rows);
    for (title, value) in cells.iter().filter(|(_, value)| !value.is_array()) {
        if let Some(name) =
            Name::parse(title).filter(|name| [Role::Terminated, Role::Truncated, Role::Done].contains(&name.role))
        {
            let mut flag = Column::cells(title, name);
            fill(&mut flag, steps.saturating_sub(1))
                .and_then(|()| push(&mut flag, value))
                .map_err(|error| bad_cell("0", title, error))?;
            columns.push(flag);
        }
    }
    Ok(Some(Sheet { columns, is_whole: true, ..Sheet::default() }))
}

fn fill(column: &mut Column, rows: usize) -> Result<(), Invalid> {
    (column.rows..rows).try_for_each(|_| column.push(&[]))
}

fn push(column: &mut Column, value: &Value) -> Result<(), Invalid> {
    let mut values = Vec::new();
    match value {
        Value::Null => {}
        Value::String(text) if column.name.is_label() => values.push(label(text)),
        _ if column.name.is_label() => values.push(label(&value.to_string())),
        _ if column.name.role == Role::Step => values.extend(value.as_f64()),
        _ => numbers(value, &mut values)?,
    }
    column.push(&values)
}

fn numbers(value: &Value, values: &mut Vec<f64>) -> Result<(), Invalid> {
    match value {
        Value::Number(number) => values.extend(number.as_f64()),
        Value::Bool(flag) => values.push(f64::from(*flag)),
        Value::String(text) => Decimal::Point.read(text, values)?,
        Value::Array(items) => items.iter().try_for_each(|item| numbers(item, values))?,
        Value::Null | Value::Object(_) => return Err(Invalid(format!("{:.60} is not a number", value.to_string()))),
    }
    Ok(())
}

fn flatten(title: String, value: Value, cells: &mut Vec<(String, Value)>) {
    let Value::Object(entries) = value else { return cells.push((title, value)) };
    for (key, value) in entries {
        flatten(if title.is_empty() { key } else { format!("{title}.{key}") }, value, cells);
    }
}

/// Drops comment lines, and quotes the bare NaN and Infinity that Python writes.
fn standard(text: &str) -> String {
    let mut standard = String::with_capacity(text.len());
    for mut rest in text.lines().map(|line| line.trim_start_matches('\u{feff}')) {
        let mut is_quoted = false;
        let mut is_escaped = false;
        while let Some(letter) = rest.chars().next().filter(|_| is_quoted || !is_comment(rest)) {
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
