//! The records in a text of JSON, as Python and people write it.

use covey_proto::Invalid;
use serde::de::{DeserializeOwned, Deserializer, Error, IgnoredAny, SeqAccess, Visitor};
use serde_json::Value;

use crate::sheet::is_comment;

type TakeRecord<'a> = &'a mut dyn FnMut(usize, Value) -> Result<(), Invalid>;

/// Gives each record with its row: its line, or its place in the list that holds it.
pub fn for_each_record(text: &str, take: TakeRecord<'_>) -> Result<(), Invalid> {
    let mut rest = text.trim_start();
    let mut line = 1 + text[..text.len() - rest.len()].matches('\n').count();
    while !rest.is_empty() {
        let length = if rest.starts_with('[') {
            let (IgnoredAny, length) = first_value(rest, line)?;
            let mut refusal = None;
            let items = Items { take, refusal: &mut refusal };
            let visited = serde_json::Deserializer::from_str(rest).deserialize_seq(items);
            visited.map_err(|error| refusal.unwrap_or_else(|| not_json(line, &error)))?;
            length
        } else {
            let (record, length) = first_value(rest, line)?;
            take(line, record)?;
            length
        };
        let after = rest[length..].trim_start();
        line += rest[..rest.len() - after.len()].matches('\n').count();
        rest = after;
    }
    Ok(())
}

/// The value that begins the text, which is at `line` of its file, and its length in bytes.
fn first_value<T: DeserializeOwned>(text: &str, line: usize) -> Result<(T, usize), Invalid> {
    let mut stream = serde_json::Deserializer::from_str(text).into_iter();
    let value = stream.next().unwrap_or_else(|| Err(Error::custom("it is empty")));
    Ok((value.map_err(|error| not_json(line, &error))?, stream.byte_offset()))
}

/// The error counts its lines from `line`, where the value begins.
fn not_json(line: usize, error: &serde_json::Error) -> Invalid {
    let text = error.to_string();
    let cause = text.split(" at line ").next().unwrap_or_default();
    let bad_line = line + error.line().saturating_sub(1);
    Invalid(format!("row {line} is not JSON: {cause} at line {bad_line} column {}", error.column()))
}

/// Hands over a list's items one by one, since the whole list as values would take many times the room of its text.
struct Items<'a, 'b> {
    take: &'a mut (dyn FnMut(usize, Value) -> Result<(), Invalid> + 'b),
    refusal: &'a mut Option<Invalid>,
}

impl<'de> Visitor<'de> for Items<'_, '_> {
    type Value = ();

    fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("a list")
    }

    fn visit_seq<List: SeqAccess<'de>>(self, mut list: List) -> Result<(), List::Error> {
        let mut row = 0;
        while let Some(record) = list.next_element()? {
            row += 1;
            if let Err(refusal) = (self.take)(row, record) {
                *self.refusal = Some(refusal);
                return Err(Error::custom("an item was refused"));
            }
        }
        Ok(())
    }
}

/// Drops comment lines, and quotes the bare NaN and Infinity that Python writes.
pub fn to_standard_json(text: &str) -> String {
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
