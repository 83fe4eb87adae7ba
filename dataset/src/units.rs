//! Telling a row of units under a log's titles from a first step with a bad value.

use crate::numbers::{Decimal, is_spreadsheet_error};

/// These stand for a value that is missing.
const MISSING: [&str; 5] = ["na", "n/a", "null", "none", "<na>"];

#[derive(PartialEq)]
enum Cell {
    Unit,
    /// The unit of a pure number is written 1.
    One,
    /// The cell says nothing either way: it is empty, or a letter such as N, which is both newtons and no.
    Either,
    Value,
}

/// Whether no cell is a value, and the units are at least as many as the ones.
pub fn is_row_of_units<'a>(cells: impl Iterator<Item = &'a str>) -> bool {
    let cells: Vec<Cell> = cells.map(classify).collect();
    let count = |kind: Cell| cells.iter().filter(|&cell| *cell == kind).count();
    count(Cell::Value) == 0 && count(Cell::Unit) >= count(Cell::One).max(1)
}

fn classify(cell: &str) -> Cell {
    let bare = cell.trim_matches(['[', ']', '(', ')', ' ']);
    let is_number = [Decimal::Point, Decimal::Comma].iter().any(|style| style.read(cell, &mut Vec::new()).is_ok());
    let is_letter = bare.len() == 1 && bare.starts_with(char::is_alphabetic);
    // A number with a slip in it, such as 0.5x, is a bad value. 1/s, 0/1 and 0-1 are units.
    let begins_as_number = bare.trim_start_matches(['-', '+', '.']).starts_with(|letter: char| letter.is_ascii_digit());
    let is_ratio_or_range = ["1/", "0/", "0-", "0..", "-1.."].iter().any(|start| bare.starts_with(start));
    if bare == "1" {
        Cell::One
    } else if bare.is_empty() || (is_letter && is_number) || MISSING.contains(&bare.to_lowercase().as_str()) {
        Cell::Either
    } else if is_number || (begins_as_number && !is_ratio_or_range) || is_spreadsheet_error(cell) {
        Cell::Value
    } else {
        Cell::Unit
    }
}
