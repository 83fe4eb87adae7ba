//! One column of equal-sized rows.

/// Allocators round smaller blocks up by as much as a quarter.
const PAGE_BYTES: usize = 8 << 20;

/// A column that grows a page at a time, so memory follows what is stored and no row is ever moved.
pub struct Rows {
    row_bytes: usize,
    /// A page holds `1 << page_shift` rows.
    page_shift: u32,
    pages: Vec<Box<[u8]>>,
}

impl Rows {
    /// `expected_rows` only keeps the pages of a small table small.
    pub fn new(row_bytes: usize, expected_rows: usize) -> Self {
        Self { row_bytes, page_shift: (PAGE_BYTES / row_bytes).min(expected_rows).max(1).ilog2(), pages: Vec::new() }
    }

    pub fn row_bytes(&self) -> usize {
        self.row_bytes
    }

    /// A row's page, and its offset in bytes there.
    fn locate(&self, row: usize) -> (usize, usize) {
        (row >> self.page_shift, (row & ((1 << self.page_shift) - 1)) * self.row_bytes)
    }

    pub fn get(&self, row: u32) -> &[u8] {
        let (page, offset) = self.locate(row as usize);
        &self.pages[page][offset..offset + self.row_bytes]
    }

    /// Zeroes `count` rows from row `to` on.
    pub fn zero(&mut self, to: u32, count: usize) {
        let zeros = vec![0; self.row_bytes];
        (to..).take(count).for_each(|row| self.copy_in(row, &zeros, 0, 1));
    }

    /// Copies `count` rows, starting at row `from` of `source`, to row `to` and on.
    pub fn copy_in(&mut self, to: u32, source: &[u8], from: usize, count: usize) {
        let page_bytes = self.row_bytes << self.page_shift;
        let (mut page, mut offset) = self.locate(to as usize);
        let mut rest = &source[from * self.row_bytes..(from + count) * self.row_bytes];
        while !rest.is_empty() {
            if self.pages.len() <= page {
                self.pages.resize_with(page + 1, || vec![0; page_bytes].into());
            }
            let (now, later) = rest.split_at(rest.len().min(page_bytes - offset));
            self.pages[page][offset..offset + now.len()].copy_from_slice(now);
            page += 1;
            offset = 0;
            rest = later;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_that_span_pages_come_back_whole() {
        let row_bytes = 3;
        let source: Vec<u8> = (0..8).flat_map(|row| vec![row; row_bytes]).collect();
        let mut rows = Rows::new(row_bytes, 2);
        rows.copy_in(1, &source, 2, 6);
        assert!(rows.pages.len() > 2);
        for row in 1..7 {
            assert_eq!(rows.get(row), vec![row as u8 + 1; row_bytes]);
        }
    }
}
