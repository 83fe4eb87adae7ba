//! A line chart with bands, as SVG that needs no style sheet.

use maud::{Markup, html};
use serde_json::{Value, json};

use crate::axis::Axis;
use crate::numbers::rounded;

/// These are legible on white and on near-black. The first four stay apart for the color-blind.
const COLORS: [&str; 8] = ["#2f7fe0", "#e8833a", "#1aa38a", "#c65fb0", "#8a6fe8", "#d9534f", "#9a9a2a", "#7a8899"];
const DASHES: [&str; 4] = ["none", "7 4", "2 3", "9 3 2 3"];
const LEGEND_ROW: f64 = 18.0;
/// The rough width of a letter at the charts' size.
const LETTER_WIDTH: f64 = 6.6;

#[derive(Default)]
pub struct Chart {
    pub x_label: String,
    pub lines: Vec<Line>,
    /// A level to mark, such as zero or a target.
    pub rule: Option<f64>,
}

#[derive(Default)]
pub struct Line {
    pub name: String,
    /// The number that chooses the line's color and dashes.
    pub style: usize,
    /// Each point is [x, y].
    pub points: Vec<[f64; 2]>,
    /// Each band is a list of [x, low, high] along the line.
    pub bands: Vec<Vec<[f64; 3]>>,
}

pub fn color(style: usize) -> &'static str {
    COLORS[style % COLORS.len()]
}

impl Chart {
    pub fn is_empty(&self) -> bool {
        self.lines.iter().all(|line| line.points.is_empty())
    }

    /// The height of the legend, which comes on top of the plot's own.
    pub fn legend_height(&self, width: f64) -> f64 {
        self.legend(width).last().map_or(0.0, |[_, y]| y + LEGEND_ROW / 2.0)
    }

    /// With `is_for_page`, the SVG carries the values that the page's script shows under the pointer.
    pub fn draw(&self, [width, plot_height]: [f64; 2], is_for_page: bool) -> Markup {
        let top = self.legend_height(width) + 6.0;
        let height = self.legend_height(width) + plot_height;
        let left = 48.0;
        let right = width - 16.0;
        let bottom = height - 36.0;
        let points = || self.lines.iter().flat_map(|line| &line.points);
        let edges =
            self.lines.iter().flat_map(|line| line.bands.iter().flatten()).flat_map(|&[_, low, high]| [low, high]);
        let x_axis = Axis::spanning(points().map(|point| point[0]).chain([0.0]), [left, right], width / 65.0);
        let heights = points().map(|point| point[1]).chain(edges).chain(self.rule);
        let y_axis = Axis::spanning(heights, [bottom, top], (plot_height / 36.0).max(5.0)).padded();
        let path = |points: &mut dyn Iterator<Item = [f64; 2]>| {
            points.map(|[x, y]| format!("{},{} ", x_axis.pixel(x), y_axis.pixel(y))).collect::<String>()
        };
        let readings =
            is_for_page.then(|| self.lines.iter().map(|line| line.readings(&x_axis, &y_axis)).collect::<Value>());
        html! {
            svg viewBox={ "0 0 " (width) " " (height) } width=(width) height=(height) role="img" font-size="12"
                fill="currentColor" data-readings=[readings.map(|readings| readings.to_string())] data-unit=(self.x_label) {
                @for (pixel, label) in y_axis.ticks() {
                    line x1=(left) x2=(right) y1=(pixel) y2=(pixel) stroke="currentColor" opacity="0.1" {}
                    text x=(left - 7.0) y=(pixel + 4.0) text-anchor="end" opacity="0.65" { (label) }
                }
                @for (pixel, label) in x_axis.ticks() {
                    text x=(pixel) y=(bottom + 15.0) text-anchor="middle" opacity="0.65" { (label) }
                }
                text x=((left + right) / 2.0) y=(height - 4.0) text-anchor="middle" opacity="0.65" { (self.x_label) }
                @if let Some(pixel) = self.rule.map(|level| y_axis.pixel(level)) {
                    line x1=(left) x2=(right) y1=(pixel) y2=(pixel) stroke="currentColor" stroke-dasharray="4 4" opacity="0.5" {}
                }
                @for line in &self.lines {
                    @for band in &line.bands {
                        @let outline = band.iter().map(|at| [at[0], at[1]]).chain(band.iter().rev().map(|at| [at[0], at[2]]));
                        polygon points=(path(&mut { outline })) fill=(color(line.style)) opacity="0.14" {}
                    }
                }
                @for line in self.lines.iter().rev() {
                    (line.stroke(&path(&mut line.points.iter().copied())))
                    @if let Some(&[x, y]) = line.points.last() {
                        circle cx=(x_axis.pixel(x)) cy=(y_axis.pixel(y)) r="3" fill=(color(line.style)) {}
                    }
                }
                @for (line, [x, y]) in self.lines.iter().zip(self.legend(width)) {
                    (line.stroke(&format!("{x},{y} {},{y}", x + 16.0)))
                    text x=(x + 22.0) y=(y + 4.0) { (line.name) }
                }
            }
        }
    }

    /// Where each line's entry starts. A lone line that has no name needs none.
    fn legend(&self, width: f64) -> Vec<[f64; 2]> {
        const INDENT: f64 = 8.0;
        let mut x = INDENT;
        let mut y = LEGEND_ROW / 2.0;
        let mut starts = Vec::new();
        for line in self.lines.iter().take_while(|line| !line.name.is_empty()) {
            let entry_width = 38.0 + LETTER_WIDTH * line.name.chars().count() as f64;
            if x > INDENT && x + entry_width > width {
                x = INDENT;
                y += LEGEND_ROW;
            }
            starts.push([x, y]);
            x += entry_width;
        }
        starts
    }
}

impl Line {
    fn stroke(&self, points: &str) -> Markup {
        let dashes = DASHES[self.style / COLORS.len() % DASHES.len()];
        html! {
            polyline points=(points) fill="none" stroke=(color(self.style)) stroke-width="1.8" stroke-linejoin="round"
                stroke-dasharray=(dashes) {}
        }
    }

    /// What the page's script shows under the pointer: each point's pixels, and its values as text.
    fn readings(&self, x_axis: &Axis, y_axis: &Axis) -> Value {
        let reading = |&[x, y]: &[f64; 2]| json!([x_axis.pixel(x), y_axis.pixel(y), rounded(x), rounded(y)]);
        let points: Value = self.points.iter().map(reading).collect();
        json!({ "name": self.name, "colour": color(self.style), "points": points })
    }
}
