//! Reading a `metrics.jsonl` that may still be growing.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::PathBuf;

use serde_json::{Map, Value};

/// Past this many, a metric's points are averaged in pairs.
const MAX_POINTS: usize = 4096;
/// Sums and differences of smaller values cannot overflow.
const MAX_VALUE: f64 = 1e150;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Point {
    /// Environment steps or, in an offline run, updates.
    pub clock: f64,
    pub seconds: f64,
    pub value: f64,
}

#[derive(Default)]
struct Series {
    /// Each point is the mean of 2 ^ `halvings` lines.
    points: Vec<Point>,
    halvings: u32,
    /// The lines since the last of those points, which always include the newest line.
    recent: Vec<Point>,
}

pub struct History {
    path: PathBuf,
    /// The key that the metrics are plotted against.
    clock: &'static str,
    series: BTreeMap<String, Series>,
    bytes_read: u64,
    /// The last line read. If the file no longer has it in its place, a resumed or new run has rewritten the file.
    last_line: Vec<u8>,
    damaged_lines: usize,
}

impl History {
    /// The history is empty until it has caught up.
    pub fn new(path: PathBuf, is_offline: bool) -> Self {
        let clock = if is_offline { "updates" } else { "env_steps" };
        Self { path, clock, series: BTreeMap::new(), bytes_read: 0, last_line: Vec::new(), damaged_lines: 0 }
    }

    /// Reads the whole lines that are new.
    pub fn catch_up(&mut self) -> io::Result<()> {
        let mut file = BufReader::new(File::open(&self.path)?);
        let mut line = Vec::new();
        file.seek(SeekFrom::Start(self.bytes_read - self.last_line.len() as u64))?;
        file.by_ref().take(self.last_line.len() as u64).read_to_end(&mut line)?;
        if line != self.last_line {
            *self = Self::new(self.path.clone(), self.is_offline());
            file.rewind()?;
        }
        loop {
            line.clear();
            file.read_until(b'\n', &mut line)?;
            if !line.ends_with(b"\n") {
                return Ok(());
            }
            if self.add(&line).is_none() {
                self.damaged_lines += 1;
            }
            self.bytes_read += line.len() as u64;
            std::mem::swap(&mut self.last_line, &mut line);
        }
    }

    /// The number of lines that could not be read, and are left out.
    pub fn damaged_lines(&self) -> usize {
        self.damaged_lines
    }

    /// Each metric's name, and its newest value.
    pub fn latest(&self) -> impl Iterator<Item = (&str, f64)> {
        self.series.keys().filter_map(|name| Some((name.as_str(), self.last(name)?.value)))
    }

    pub(crate) fn last(&self, name: &str) -> Option<Point> {
        self.series.get(name)?.recent.last().copied()
    }

    pub(crate) fn points(&self, name: &str) -> Vec<Point> {
        let earlier = self.series.get(name).into_iter().flat_map(|series| series.points.iter().copied());
        earlier.chain(self.last(name)).collect()
    }

    pub(crate) fn is_offline(&self) -> bool {
        self.clock == "updates"
    }

    pub(crate) fn unit(&self) -> &'static str {
        if self.is_offline() { "updates" } else { "environment steps" }
    }

    /// Adds a line's values to their series, or gives `None` if the line is damaged.
    fn add(&mut self, line: &[u8]) -> Option<()> {
        let line: Map<String, Value> = serde_json::from_slice(line).ok()?;
        let number = |name: &str| line.get(name)?.as_f64().filter(|value| value.abs() < MAX_VALUE);
        let clock = number(self.clock)?;
        let seconds = number("seconds")?;
        for name in line.keys().filter(|name| ![self.clock, "seconds"].contains(&name.as_str())) {
            if let Some(value) = number(name) {
                self.series.entry(name.clone()).or_default().push(Point { clock, seconds, value });
            }
        }
        Some(())
    }
}

impl Series {
    fn push(&mut self, point: Point) {
        if self.recent.len() == 1 << self.halvings {
            self.points.push(mean(&std::mem::take(&mut self.recent)));
        }
        if self.points.len() == MAX_POINTS {
            self.points = self.points.chunks(2).map(mean).collect();
            self.halvings += 1;
        }
        self.recent.push(point);
    }
}

/// At most `max_points` points, each the mean of as many neighbors as that takes.
pub fn downsample(points: &[Point], max_points: usize) -> Vec<Point> {
    points.chunks(points.len().div_ceil(max_points).max(1)).map(mean).collect()
}

fn mean(points: &[Point]) -> Point {
    let mean_of = |part: fn(&Point) -> f64| points.iter().map(part).sum::<f64>() / points.len() as f64;
    Point {
        clock: mean_of(|point| point.clock),
        seconds: mean_of(|point| point.seconds),
        value: mean_of(|point| point.value),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(losses: impl IntoIterator<Item = u32>) -> String {
        let line = |(step, loss)| format!("{{\"env_steps\": {step}, \"seconds\": 1, \"loss\": {loss}}}\n");
        losses.into_iter().enumerate().map(line).collect()
    }

    #[test]
    fn it_follows_a_file_through_half_lines_damage_and_rewriting() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut history = History::new(file.path().into(), false);
        let mut after = |text: &str| {
            std::fs::write(file.path(), text).unwrap();
            history.catch_up().unwrap();
            (history.points("loss").iter().map(|point| point.value).collect::<Vec<_>>(), history.damaged_lines())
        };
        assert_eq!(after(lines([5, 6]).trim_end()), (vec![5.0], 0));
        assert_eq!(after(&(lines([5, 6]) + "\0\0\n" + &lines([7]))), (vec![5.0, 6.0, 7.0], 1));
        assert_eq!(after(&lines([1, 2, 3, 4])), (vec![1.0, 2.0, 3.0, 4.0], 0));
        assert_eq!(after(""), (vec![], 0));
    }

    #[test]
    fn a_long_run_takes_bounded_memory_and_keeps_its_last_value() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), lines(0..20_000)).unwrap();
        let mut history = History::new(file.path().into(), false);
        history.catch_up().unwrap();
        let points = history.points("loss");
        assert!((MAX_POINTS / 2..=MAX_POINTS).contains(&points.len()) && points.iter().all(|p| p.clock == p.value));
        assert_eq!([0, 1, points.len() - 1].map(|index| points[index].value), [3.5, 11.5, 19_999.0]);
    }
}
