//! Numbers as programs print them and as spreadsheets save them.

use covey_proto::{Invalid, require};

/// The mark between a number's whole part and its fraction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decimal {
    Point,
    Comma,
}

impl Decimal {
    /// The mark of the first cell that can be read in only one way. If there is none, and no cell has a point, the
    /// error holds an ambiguous cell such as 1,234.
    pub fn of<Cell: AsRef<str>>(cells: impl Iterator<Item = Cell>) -> Result<Self, Cell> {
        let mut ambiguous = None;
        let mut has_point = false;
        for cell in cells {
            match [Self::Point, Self::Comma].map(|style| style.number(cell.as_ref())) {
                [Some(_), None] => return Ok(Self::Point),
                [None, Some(_)] => return Ok(Self::Comma),
                [Some(_), Some(_)] if cell.as_ref().contains(',') => ambiguous = ambiguous.or(Some(cell)),
                _ => has_point |= cell.as_ref().contains('.'),
            }
        }
        match ambiguous {
            Some(cell) if !has_point => Err(cell),
            _ => Ok(Self::Point),
        }
    }

    /// Appends a cell's numbers: none, one, or a list such as `[0.1, 0.2]` or NumPy's `[0.1 0.2]`.
    pub fn read(self, cell: &str, values: &mut Vec<f64>) -> Result<(), Invalid> {
        let cell = cell.trim();
        if let Some(number) = self.number(cell) {
            values.push(number);
            return Ok(());
        }
        require!(!cell.contains("..."), "NumPy has shortened this array with \"...\"; log array.tolist() instead");
        let is_list = cell.starts_with('[')
            || ["array(", "tensor("].iter().any(|call| cell.starts_with(call))
            || (cell.starts_with('(') && cell.contains(','));
        if !is_list && !cell.is_empty() {
            return Err(not_a_number(cell));
        }
        let is_decoration = |word: &&str| {
            word.is_empty() || ["array", "tensor"].contains(word) || word.starts_with("np.") || word.contains('=')
        };
        let words = cell.split(|letter: char| letter.is_whitespace() || "[](),".contains(letter));
        for word in words.filter(|word| !is_decoration(word)) {
            values.push(Self::Point.number(word).ok_or_else(|| not_a_number(word))?);
        }
        Ok(())
    }

    fn number(self, text: &str) -> Option<f64> {
        if (self == Self::Point || !text.contains('.'))
            && let Ok(plain) = text.parse()
        {
            return Some(plain);
        }
        let text = text.trim().to_lowercase().replace('\u{2212}', "-");
        match text.as_str() {
            "true" | "yes" | "t" | "y" => return Some(1.0),
            "false" | "no" | "f" | "n" => return Some(0.0),
            _ => {}
        }
        let point = if self == Self::Point { '.' } else { ',' };
        let grouping = if self == Self::Point { ',' } else { '.' };
        let (whole, fraction) = match text.split_once(point) {
            Some((whole, fraction)) => (whole, Some(fraction)),
            None => (text.as_str(), None),
        };
        let groups: Vec<&str> = whole.split([grouping, ' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}']).collect();
        let first = groups[0].trim_start_matches(['-', '+']);
        let is_grouped = (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && groups[1..].iter().all(|group| group.len() == 3);
        if groups.len() > 1 && !is_grouped {
            return None;
        }
        let plain = fraction.map_or_else(|| groups.concat(), |fraction| format!("{}.{fraction}", groups.concat()));
        plain.parse().ok()
    }
}

/// A spreadsheet's errors, such as #N/A and #DIV/0!, are cells and not comments.
pub fn is_spreadsheet_error(cell: &str) -> bool {
    cell.ends_with(['!', '?']) || cell == "#N/A"
}

fn not_a_number(text: &str) -> Invalid {
    Invalid(format!("{:.60} is not a number", format!("{text:?}")))
}
