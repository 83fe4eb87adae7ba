//! A comparison as a page, a picture, text and JSON.

use maud::html;
use serde_json::{Value, json};

use super::{Comparison, Coordinate, Method, Task};
use crate::chart::{Chart, color};
use crate::numbers::{count, duration, rounded};
use crate::shell::{Script, document};

const CHART_WIDTH: f64 = 560.0;
const CHART_HEIGHT: f64 = 330.0;
const CHART_SIZE: [f64; 2] = [CHART_WIDTH, CHART_HEIGHT];
const STATISTIC: &str = "interquartile mean over seeds, with its 95% bootstrap interval";

impl Comparison {
    pub fn is_empty(&self) -> bool {
        self.tasks.is_empty()
    }

    pub fn to_html(&self) -> String {
        let body = html! {
            main {
                header { h1 { "Comparison" } p.quiet { code { (self.metric) } ": the " (STATISTIC) "." } }
                @for task in &self.tasks {
                    h2 { (task.env) " " span.quiet { (task.shared_settings.join(" ")) } }
                    .pair { @for chart in task.charts() { figure { (chart.draw(CHART_SIZE, true)) } } }
                    .card { table {
                        tr { th { "method" } th { "final value" } th { "95% interval" } th { (task.unit) } th { "time" } th { "by seed" } }
                        @for (style, method) in task.methods.iter().enumerate() {
                            tr {
                                td { span.dot style={ "background:" (color(style)) } {} (method.label) }
                                td { b { (rounded(method.estimate.iqm)) } }
                                td { (method.interval()) }
                                td { (count(method.end as u64)) (method.caveat()) }
                                td { (duration(method.seconds)) }
                                td.wraps { (method.by_seed()) }
                            }
                        }
                    } }
                }
                p.quiet { "Below four seeds the interquartile mean is the mean, and the interval is only their range." }
            }
        };
        document("Comparison", Script::Inline, &body)
    }

    /// A row of two charts for each environment, on white.
    pub fn to_svg(&self) -> String {
        let width = 2.0 * CHART_WIDTH + 30.0;
        let mut height = 0.0;
        let rows = html! {
            @for task in &self.tasks {
                @let charts = task.charts();
                text x="16" y=(height + 26.0) font-size="15" font-weight="bold" { (task.env) }
                text x="16" y=(height + 44.0) font-size="12" opacity="0.65" {
                    (self.metric) ": " (STATISTIC) ". " (task.shared_settings.join(" "))
                }
                @for (chart, x) in charts.iter().zip([10.0, CHART_WIDTH + 20.0]) {
                    g transform={ "translate(" (x) " " (height + 54.0) ")" } { (chart.draw(CHART_SIZE, false)) }
                }
                @let () = height += 64.0 + CHART_HEIGHT + charts[0].legend_height(CHART_WIDTH);
            }
        };
        let picture = html! {
            svg xmlns="http://www.w3.org/2000/svg" width=(width) height=(height) viewBox={ "0 0 " (width) " " (height) }
                font-family="system-ui, sans-serif" color="#1c2430" {
                rect width="100%" height="100%" fill="white" {}
                (rows)
            }
        };
        // XML has no way to write control characters.
        picture.into_string().replace(char::is_control, " ") + "\n"
    }

    pub fn to_text(&self) -> String {
        let mut lines = Vec::new();
        for task in &self.tasks {
            lines.push(format!("{}: {}, {STATISTIC}", task.env, self.metric));
            let width = task.methods.iter().map(|method| method.label.chars().count()).max().unwrap_or_default();
            for method in &task.methods {
                let value = rounded(method.estimate.iqm);
                let end = count(method.end as u64);
                let reach = format!("at {end} {} and {}{}", task.unit, duration(method.seconds), method.caveat());
                lines.push(format!(
                    "  {:width$}  {value:>7}  ({})  {reach}; {}",
                    method.label,
                    method.interval(),
                    method.by_seed()
                ));
            }
        }
        lines.iter().map(|line| line.replace(char::is_control, " ")).collect::<Vec<_>>().join("\n")
    }

    /// An object for each method on each environment.
    pub fn to_json(&self) -> Value {
        let mut objects = Vec::new();
        for task in &self.tasks {
            for method in &task.methods {
                objects.push(json!({
                    "env": task.env,
                    "method": method.label,
                    "metric": self.metric,
                    "step": method.end,
                    "seconds": method.seconds,
                    "seeds": method.seeds,
                    "values": method.final_values,
                    "unfinished": method.unfinished,
                    "iqm": method.estimate.iqm,
                    "interval": method.estimate.interval,
                }));
            }
        }
        Value::Array(objects)
    }
}

impl Task {
    /// The curves against steps, and against time.
    fn charts(&self) -> [Chart; 2] {
        let by_steps = self.chart(self.unit, |point| point.clock);
        let is_long = self.methods.iter().any(|method| method.seconds > 300.0);
        let by_time = if is_long {
            self.chart("wall-clock minutes", |point| point.seconds / 60.0)
        } else {
            self.chart("wall-clock seconds", |point| point.seconds)
        };
        [by_steps, by_time]
    }

    fn chart(&self, x_label: &str, x: Coordinate) -> Chart {
        let lines = self.methods.iter().enumerate().map(|(style, method)| method.line(style, x)).collect();
        Chart { x_label: x_label.into(), lines, rule: None }
    }
}

impl Method {
    fn interval(&self) -> String {
        self.estimate.interval.map_or("one seed".into(), |[low, high]| format!("{} to {}", rounded(low), rounded(high)))
    }

    fn caveat(&self) -> String {
        if self.unfinished > 0 { format!(" ({} unfinished)", self.unfinished) } else { String::new() }
    }

    fn by_seed(&self) -> String {
        let pairs =
            self.seeds.iter().zip(&self.final_values).map(|(seed, value)| format!("seed {seed}: {}", rounded(*value)));
        pairs.collect::<Vec<_>>().join(", ")
    }
}
