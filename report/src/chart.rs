//! A line chart with bands, as SVG that needs no style sheet.

use maud::{Markup, html};
use serde_json::{Value, json};

use crate::axis::Axis;
use crate::numbers::rounded;

/// Legible on white and on near-black. The first four stay apart for the colour-blind.
const COLOURS: [&str; 8] = ["#2f7fe0", "#e8833a", "#1aa38a", "#c65fb0", "#8a6fe8", "#d9534f", "#9a9a2a", "#7a8899"];
const DASHES: [&str; 4] = ["none", "7 4", "2 3", "9 3 2 3"];
const LEGEND_ROW: f64 = 18.0;
/// About that of a letter at the charts' size.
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
    /// Lines of one number look alike.
    pub look: usize,
    /// [x, y].
    pub points: Vec<[f64; 2]>,
    /// Each is [x, low, high] along the line.
    pub bands: Vec<Vec<[f64; 3]>>,
}

pub fn colour(look: usize) -> &'static str {
    COLOURS[look % COLOURS.len()]
}

impl Chart {
    pub fn is_empty(&self) -> bool {
        self.lines.iter().all(|line| line.points.is_empty())
    }

    /// Of the legend, which comes on top of the plot's own.
    pub fn legend_height(&self, width: f64) -> f64 {
        self.legend(width).last().map_or(0.0, |[_, y]| y + LEGEND_ROW / 2.0)
    }

    /// With `is_for_page`, it carries the values that the page's script shows under the pointer.
    pub fn draw(&self, [width, plot_height]: [f64; 2], is_for_page: bool) -> Markup {
        let top = self.legend_height(width) + 6.0;
        let height = self.legend_height(width) + plot_height;
        let left = 48.0;
        let right = width - 16.0;
        let bottom = height - 36.0;
        let points = || self.lines.iter().flat_map(|line| &line.points);
        let edges =
            self.lines.iter().flat_map(|line| line.bands.iter().flatten()).flat_map(|&[_, low, high]| [low, high]);
        let x = Axis::spanning(points().map(|point| point[0]).chain([0.0]), [left, right], width / 65.0);
        let heights = points().map(|point| point[1]).chain(edges).chain(self.rule);
        let y = Axis::spanning(heights, [bottom, top], (plot_height / 36.0).max(5.0)).padded();
        let path = |points: &mut dyn Iterator<Item = [f64; 2]>| {
            points.map(|[along, up]| format!("{},{} ", x.place(along), y.place(up))).collect::<String>()
        };
        let readings = is_for_page.then(|| self.lines.iter().map(|line| line.readings(&x, &y)).collect::<Value>());
        html! {
            svg viewBox={ "0 0 " (width) " " (height) } width=(width) height=(height) role="img" font-size="12"
                fill="currentColor" data-readings=[readings.map(|readings| readings.to_string())] data-unit=(self.x_label) {
                @for (place, label) in y.ticks() {
                    line x1=(left) x2=(right) y1=(place) y2=(place) stroke="currentColor" opacity="0.1" {}
                    text x=(left - 7.0) y=(place + 4.0) text-anchor="end" opacity="0.65" { (label) }
                }
                @for (place, label) in x.ticks() {
                    text x=(place) y=(bottom + 15.0) text-anchor="middle" opacity="0.65" { (label) }
                }
                text x=((left + right) / 2.0) y=(height - 4.0) text-anchor="middle" opacity="0.65" { (self.x_label) }
                @if let Some(place) = self.rule.map(|level| y.place(level)) {
                    line x1=(left) x2=(right) y1=(place) y2=(place) stroke="currentColor" stroke-dasharray="4 4" opacity="0.5" {}
                }
                @for line in &self.lines {
                    @for band in &line.bands {
                        @let outline = band.iter().map(|at| [at[0], at[1]]).chain(band.iter().rev().map(|at| [at[0], at[2]]));
                        polygon points=(path(&mut { outline })) fill=(colour(line.look)) opacity="0.14" {}
                    }
                }
                @for line in self.lines.iter().rev() {
                    (line.stroke(&path(&mut line.points.iter().copied())))
                    @if let Some(&[along, up]) = line.points.last() {
                        circle cx=(x.place(along)) cy=(y.place(up)) r="3" fill=(colour(line.look)) {}
                    }
                }
                @for (line, [along, up]) in self.lines.iter().zip(self.legend(width)) {
                    (line.stroke(&format!("{along},{up} {},{up}", along + 16.0)))
                    text x=(along + 22.0) y=(up + 4.0) { (line.name) }
                }
            }
        }
    }

    /// Where each line's entry starts. A lone line that has no name needs none.
    fn legend(&self, width: f64) -> Vec<[f64; 2]> {
        let mut next = [8.0, LEGEND_ROW / 2.0];
        let place = |line: &Line| {
            let room = 38.0 + LETTER_WIDTH * line.name.chars().count() as f64;
            let own = if next[0] > 8.0 && next[0] + room > width { [8.0, next[1] + LEGEND_ROW] } else { next };
            next = [own[0] + room, own[1]];
            own
        };
        self.lines.iter().take_while(|line| !line.name.is_empty()).map(place).collect()
    }
}

impl Line {
    fn stroke(&self, points: &str) -> Markup {
        let dashes = DASHES[self.look / COLOURS.len() % DASHES.len()];
        html! {
            polyline points=(points) fill="none" stroke=(colour(self.look)) stroke-width="1.8" stroke-linejoin="round"
                stroke-dasharray=(dashes) {}
        }
    }

    fn readings(&self, x: &Axis, y: &Axis) -> Value {
        let reading = |&[along, up]: &[f64; 2]| json!([x.place(along), y.place(up), rounded(along), rounded(up)]);
        json!({ "name": self.name, "colour": colour(self.look), "points": self.points.iter().map(reading).collect::<Value>() })
    }
}
