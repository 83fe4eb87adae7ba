//! Which of a run's metrics the dashboard draws, and how.

use maud::{Markup, html};

use super::{View, section};
use crate::chart::{Chart, Line};
use crate::history::downsample;
use crate::numbers::rounded;

const LARGE: [f64; 2] = [590.0, 260.0];
const SMALL: [f64; 2] = [260.0, 165.0];
const MAX_POINTS: usize = 200;

const PROBE_METRICS: [&str; 4] = ["bias_mean", "bias_std", "value_predicted", "member_disagreement"];
const PACE_METRICS: [&str; 6] =
    ["updates_per_second", "steps_per_second", "updates_per_step", "policy_lag", "updates_waived", "steps_dropped"];

pub(super) fn returns(view: &View<'_>) -> Markup {
    let line = |name: &str, style, metric| Line { name: name.into(), style, ..view.line(metric) };
    let means = [line("evaluation", 0, "eval_return_mean"), line("training", 1, "train_return_mean")];
    let band = |low: &str, high: &str| {
        let lows = view.line(&format!("eval_return_{low}")).points;
        let highs = view.line(&format!("eval_return_{high}")).points;
        lows.into_iter().zip(highs).map(|([x, low], [_, high])| [x, low, high]).collect()
    };
    let bands = vec![band("min", "max"), band("p05", "p95"), band("p25", "p75")];
    let spread = [Line { bands, ..line("median", 0, "eval_return_p50") }, line("worst tenth", 3, "eval_return_cvar10")];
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
            || [&PROBE_METRICS[..], &PACE_METRICS, &["eval_episodes", "env_steps", "updates"]].concat().contains(&name)
    };
    let is_the_environments =
        |name: &&str| name.starts_with("info_") || name.ends_with("_episode_length") || name.ends_with("_success_rate");
    let (mut reported, mut others): (Vec<_>, Vec<_>) =
        view.history.latest().map(|(name, _)| name).partition(is_the_environments);
    reported.sort_by_key(|name| name.starts_with("info_"));
    others.retain(|name| !is_drawn_elsewhere(name));
    others.sort_by_key(|name| !name.ends_with("_loss"));
    let figures = |names: &[&str]| html! { @for name in names { (view.small_figure(name)) } };
    html! {
        (section("Environment", "charts", &figures(&reported)))
        (section("Learning", "charts", &figures(&others)))
        (section("Bias probe: the critic's prediction less the return that followed", "charts", &figures(&PROBE_METRICS)))
        (section("Pace", "charts", &figures(&PACE_METRICS)))
    }
}

impl View<'_> {
    fn line(&self, metric: &str) -> Line {
        let points = downsample(&self.history.points(metric), MAX_POINTS);
        Line { points: points.iter().map(|point| [point.clock, point.value]).collect(), ..Line::default() }
    }

    fn chart(&self, lines: impl IntoIterator<Item = Line>, rule: Option<f64>) -> Chart {
        let lines = lines.into_iter().filter(|line| !line.points.is_empty()).collect();
        Chart { x_label: self.history.unit().into(), lines, rule }
    }

    fn small_figure(&self, metric: &str) -> Markup {
        let is_pace = PACE_METRICS.contains(&metric);
        let is_probe = PROBE_METRICS.contains(&metric);
        let style = if is_pace {
            2
        } else if is_probe {
            4
        } else {
            0
        };
        let rule = match metric {
            "updates_per_step" => self.subject.ratio,
            "value_predicted" => None,
            _ => (is_pace || is_probe).then_some(0.0),
        };
        let latest = self.history.last(metric).map(|point| rounded(point.value)).unwrap_or_default();
        figure(metric, &latest, &self.chart([Line { style, ..self.line(metric) }], rule), SMALL)
    }
}

fn figure(title: &str, note: &str, chart: &Chart, size: [f64; 2]) -> Markup {
    html! { @if !chart.is_empty() { figure { figcaption { (title) span.quiet { (note) } } (chart.draw(size, true)) } } }
}
