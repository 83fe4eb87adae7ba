//! Logs with a row of titles and a line for each step.

use covey_proto::{Invalid, require};
use csv::{ReaderBuilder, StringRecord, Trim};

use crate::budget::Budget;
use crate::column::Column;
use crate::names::{Name, Role};
use crate::numbers::{Decimal, is_spreadsheet_error};
use crate::sheet::{Sheet, bad_cell, is_comment};
use crate::units::is_row_of_units;

/// Titles and notes may come first, for this many lines.
const PREAMBLE_LINES: usize = 200;
/// Units, types and descriptions may each have a row under the titles.
const MAX_UNIT_ROWS: usize = 3;

pub fn read(text: &str, budget: &Budget<'_>) -> Result<Sheet, Invalid> {
    let mut table = Table::find(text)?;
    let mut sheet = Sheet::default();
    let used: Vec<(usize, Name)> =
        table.titles.iter().enumerate().filter_map(|(index, title)| Some((index, sheet.name(title)?))).collect();
    table.find_units(&used);
    let numeric: Vec<usize> = used.iter().filter(|(_, name)| !name.is_label()).map(|&(index, _)| index).collect();
    let cells =
        table.rows().flat_map(|(_, row)| numeric.iter().filter_map(move |&index| row.get(index).map(str::to_owned)));
    let decimal = Decimal::of(cells).map_err(|cell| {
        Invalid(format!("the comma in {cell:?} could mark thousands or decimals; save the file with decimal points"))
    })?;

    sheet.columns.extend(used.iter().map(|(index, name)| Column::cells(&table.titles[*index], name.clone())));
    let width = table.titles.len();
    let mut values = Vec::new();
    for (line, row) in table.rows() {
        require!(
            row.iter().skip(width).all(str::is_empty),
            "row {line} has {} cells under {width} titles; quote any cell that holds the separator",
            row.len()
        );
        let is_sum = |cell: &str| ["total", "sum", "average"].iter().any(|word| cell.eq_ignore_ascii_case(word));
        require!(!row.get(0).is_some_and(is_sum), "row {line} sums up the others and is no step; remove it");
        for ((index, _), column) in used.iter().zip(&mut sheet.columns) {
            let pushed = match row.get(*index) {
                Some(cell) => column.push_text(cell, decimal, &mut values, budget),
                None => Err(Invalid(format!("the row ends after {} of {width} cells", row.len()))),
            };
            pushed.map_err(|error| bad_cell(line, &column.title, error))?;
        }
        sheet.lines.push(line);
    }
    require!(!sheet.lines.is_empty(), "it has titles but no rows");
    Ok(sheet)
}

struct Table<'a> {
    /// The file's text, from the titles on.
    text: &'a str,
    lines_before: usize,
    separator: u8,
    titles: StringRecord,
    /// The rows of units under the titles.
    units: Vec<StringRecord>,
}

impl<'a> Table<'a> {
    /// The titles are the first line that names an action and a reward, split at some separator.
    fn find(mut text: &'a str) -> Result<Self, Invalid> {
        let first_line = text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
        for lines_before in 0..PREAMBLE_LINES {
            // NumPy's savetxt puts the titles in a comment.
            let from_titles = text.trim_start_matches(['#', ' ']);
            for separator in *b",;\t| " {
                let titles = records(from_titles, separator).next().map(|(_, titles)| titles).unwrap_or_default();
                let has = |role| titles.iter().filter_map(Name::parse).any(|name| name.role == role);
                if !text.starts_with('\n') && has(Role::Action) && has(Role::Reward) && has(Role::Observation) {
                    return Ok(Self { text: from_titles, lines_before, separator, titles, units: Vec::new() });
                }
            }
            text = text.split_once('\n').map_or("", |(_, rest)| rest);
        }
        Err(Invalid(format!(
            "no row has titles for an observation, an action and a reward, such as obs_0,obs_1,action,reward; the file \
             begins with {:.100}",
            format!("{first_line:?}")
        )))
    }

    fn find_units(&mut self, used: &[(usize, Name)]) {
        let is_measured = |(_, name): &&(usize, Name)| !name.is_label() && name.role != Role::Step;
        let holds_units = |(_, row): &(usize, StringRecord)| {
            is_row_of_units(used.iter().filter(is_measured).filter_map(|&(index, _)| row.get(index)))
        };
        self.units = self.rows().take(MAX_UNIT_ROWS).take_while(holds_units).map(|(_, row)| row).collect();
    }

    /// The rows with their line numbers. Empty rows, comments, and titles or units, also those of a further log, are
    /// passed over.
    fn rows(&self) -> impl Iterator<Item = (usize, StringRecord)> {
        let is_data = move |row: &StringRecord| {
            let is_titles = row.iter().map(|cell| cell.trim_start_matches('\u{feff}')).eq(&self.titles);
            let is_empty = row.iter().all(str::is_empty);
            let is_remark = row.get(0).is_some_and(|first| is_comment(first) && !is_spreadsheet_error(first));
            !(is_titles || self.units.contains(row) || is_empty || is_remark)
        };
        records(self.text, self.separator)
            .filter(move |(_, row)| is_data(row))
            .map(|(line, row)| (self.lines_before + line, row))
    }
}

/// Every row of the text that is not an empty line, with its line number.
fn records(text: &str, separator: u8) -> impl Iterator<Item = (usize, StringRecord)> {
    let reader = ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .from_reader(text.as_bytes());
    // Reading valid text from memory, with rows of any length, cannot fail.
    reader.into_records().map_while(Result::ok).map(move |row| {
        let line = row.position().map_or(0, |start| start.line() as usize);
        let byte = row.position().map_or(0, |start| start.byte() as usize);
        // A row's position is that of any empty lines before it.
        let line = line + text.as_bytes()[byte..].iter().take_while(|&&byte| byte == b'\n').count();
        // Spaces may be repeated to line columns up.
        let row = if separator == b' ' { row.iter().filter(|cell| !cell.is_empty()).collect() } else { row };
        (line, row)
    })
}
