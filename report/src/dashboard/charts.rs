//! Which of a run's metrics the dashboard draws, and how.

use maud::{Markup, html};

use super::{View, section};
use crate::chart::{Chart, Line};
use crate::history::thinned;
use crate::numbers::rounded;

const LARGE: [f64; 2] = [590.0, 260.0];
const SMALL: [f64; 2] = [260.0, 165.0];
const MAX_POINTS: usize = 200;

const PROBE: [&str; 4] = ["bias_mean", "bias_std", "value_predicted", "member_disagreement"];
const PACE: [&str; 6] =
    ["updates_per_second", "steps_per_second", "updates_per_step", "policy_lag", "updates_waived", "steps_dropped"];

pub(super) fn returns(view: &View<'_>) -> Markup {
    let line = |name: &str, look, metric| Line { name: name.into(), look, ..view.line(metric) };
    let means = [line("evaluation", 0, "eval_return_mean"), line("training", 1, "train_return_mean")];
    let bands = [["min", "max"], ["p05", "p95"], ["p25", "p75"]]
        .map(|ends| ends.map(|end| view.line(&format!("eval_return_{end}")).points))
        .map(|[lows, highs]| lows.iter().zip(highs).map(|(low, high)| [low[0], low[1], high[1]]).collect());
    let spread = [
        Line { bands: bands.into(), ..line("median", 0, "eval_return_p50") },
        line("worst tenth", 3, "eval_return_cvar10"),
    ];
    let figures = html! {
        (figure("Return", "mean over episodes", &view.chart(means, None), LARGE))
        (figure("Distribution of returns", "bands hold 50%, 90% and all of the episodes", &view.chart(spread, None), LARGE))
    };
    html! {
        @if figures.0.is_empty() { p.quiet { "Returns are drawn from the first line of metrics on." } }
        @else { .pair { (figures) } }
    }
}

pub(super) fn details(view: &View<'_>) -> Markup {
    let is_drawn_elsewhere = |name: &str| {
        name.contains("_return_")
            || [&PROBE[..], &PACE, &["eval_episodes", "env_steps", "updates"]].concat().contains(&name)
    };
    let mut others: Vec<_> =
        view.history.latest().map(|(name, _)| name).filter(|name| !is_drawn_elsewhere(name)).collect();
    others.sort_by_key(|name| !name.ends_with("_loss"));
    let figures = |names: &[&str]| html! { @for name in names { (view.small_figure(name)) } };
    html! {
        (section("Learning", "charts", &figures(&others)))
        (section("Bias probe: the critic's prediction less the return that followed", "charts", &figures(&PROBE)))
        (section("Pace", "charts", &figures(&PACE)))
    }
}

impl View<'_> {
    fn line(&self, metric: &str) -> Line {
        let points = thinned(&self.history.points(metric), MAX_POINTS);
        Line { points: points.iter().map(|point| [point.clock, point.value]).collect(), ..Line::default() }
    }

    fn chart(&self, lines: impl IntoIterator<Item = Line>, rule: Option<f64>) -> Chart {
        let lines = lines.into_iter().filter(|line| !line.points.is_empty()).collect();
        Chart { x_label: self.history.unit().into(), lines, rule }
    }

    fn small_figure(&self, metric: &str) -> Markup {
        let (look, rule) = match metric {
            "updates_per_step" => (2, self.subject.ratio),
            "value_predicted" => (4, None),
            _ if PACE.contains(&metric) => (2, Some(0.0)),
            _ if PROBE.contains(&metric) => (4, Some(0.0)),
            _ => (0, None),
        };
        let latest = self.history.last(metric).map(|point| rounded(point.value)).unwrap_or_default();
        figure(metric, &latest, &self.chart([Line { look, ..self.line(metric) }], rule), SMALL)
    }
}

fn figure(title: &str, note: &str, chart: &Chart, size: [f64; 2]) -> Markup {
    html! { @if !chart.is_empty() { figure { figcaption { (title) span.quiet { (note) } } (chart.draw(size, true)) } } }
}
