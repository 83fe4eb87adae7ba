//! Runs grouped into methods, and each method's curves over its seeds.

mod page;

use std::collections::BTreeMap;

use crate::chart::Line;
use crate::history::{History, Point};
use crate::statistics::Estimate;

const CURVE_POINTS: usize = 200;
const CURVE_RESAMPLES: usize = 2000;
const FINAL_RESAMPLES: usize = 50_000;

/// One run.
pub struct Trial {
    pub algo: String,
    pub env: String,
    /// Each `key=value` that sets it apart from other runs of its algorithm, the seed aside.
    pub settings: Vec<String>,
    pub seed: u64,
    pub is_finished: bool,
    pub history: History,
}

pub struct Comparison {
    metric: String,
    tasks: Vec<Task>,
}

/// The methods on one environment, all online or all offline.
struct Task {
    env: String,
    unit: &'static str,
    shared_settings: Vec<String>,
    methods: Vec<Method>,
}

struct Method {
    label: String,
    seeds: Vec<u64>,
    /// The number of its runs that are not done.
    unfinished: usize,
    /// The metric's curve for each seed.
    curves: Vec<Vec<Point>>,
    /// The last step that every seed has reached.
    end: f64,
    /// Each seed's value at that step.
    final_values: Vec<f64>,
    estimate: Estimate,
    /// The mean time to that step.
    seconds: f64,
}

impl Comparison {
    /// Trials with no value of the metric are left out.
    pub fn new(metric: &str, mut trials: Vec<Trial>) -> Self {
        trials.retain(|trial| trial.history.last(metric).is_some());
        trials.sort_by_key(|trial| trial.seed);
        let mut by_task = BTreeMap::<_, Vec<&Trial>>::new();
        for trial in &trials {
            by_task.entry((&trial.env, trial.history.unit())).or_default().push(trial);
        }
        let tasks = by_task.into_iter().map(|((env, unit), trials)| Task::new(env, unit, &trials, metric)).collect();
        Self { metric: metric.to_owned(), tasks }
    }
}

impl Task {
    /// A method's label names only the settings that some other method lacks.
    fn new(env: &str, unit: &'static str, trials: &[&Trial], metric: &str) -> Self {
        let mut by_method = BTreeMap::<_, Vec<&Trial>>::new();
        for &trial in trials {
            by_method.entry((&trial.algo, &trial.settings)).or_default().push(trial);
        }
        let is_shared = |setting: &&String| trials.iter().all(|trial| trial.settings.contains(setting));
        let shared_settings = match by_method.keys().next() {
            Some((_, settings)) => settings.iter().filter(is_shared).cloned().collect(),
            None => Vec::new(),
        };
        let mut methods = Vec::new();
        for ((algo, settings), trials) in by_method {
            let mut words = vec![algo.as_str()];
            words.extend(settings.iter().filter(|setting| !is_shared(setting)).map(String::as_str));
            methods.push(Method::new(words.join(" "), &trials, metric));
        }
        let env = if env.is_empty() { "no environment" } else { env };
        Self { env: env.to_owned(), unit, shared_settings, methods }
    }
}

impl Method {
    fn new(label: String, trials: &[&Trial], metric: &str) -> Self {
        let curves: Vec<_> = trials.iter().map(|trial| trial.history.points(metric)).collect();
        let end = curves.iter().filter_map(|curve| Some(curve.last()?.clock)).fold(f64::INFINITY, f64::min);
        let at_end = |y| curves.iter().map(move |curve| interpolate(curve, |point| point.clock, y, end));
        let final_values: Vec<f64> = at_end(|point| point.value).collect();
        Self {
            label,
            seeds: trials.iter().map(|trial| trial.seed).collect(),
            unfinished: trials.iter().filter(|trial| !trial.is_finished).count(),
            estimate: Estimate::of(&final_values, FINAL_RESAMPLES),
            seconds: at_end(|point| point.seconds).sum::<f64>() / curves.len() as f64,
            curves,
            end,
            final_values,
        }
    }

    /// The method's line and band. They span only the stretch of `x` that all its seeds cover, so that no point is of
    /// fewer seeds than another.
    fn line(&self, style: usize, x: Coordinate) -> Line {
        let last = self.curves.iter().filter_map(|curve| curve.last()).map(x).fold(f64::INFINITY, f64::min);
        let first = self.curves.iter().filter_map(|curve| curve.first()).map(x).fold(f64::NEG_INFINITY, f64::max);
        let first = first.min(last);
        let mut xs: Vec<f64> = self.curves.iter().flatten().map(x).filter(|at| (first..last).contains(at)).collect();
        xs.sort_by(f64::total_cmp);
        xs.dedup();

        let mut points = Vec::new();
        let mut band = Vec::new();
        for &at in xs.iter().step_by(xs.len().div_ceil(CURVE_POINTS).max(1)).chain([&last]) {
            let values: Vec<_> =
                self.curves.iter().map(|curve| interpolate(curve, x, |point| point.value, at)).collect();
            let Estimate { iqm, interval } = Estimate::of(&values, CURVE_RESAMPLES);
            points.push([at, iqm]);
            if let Some([low, high]) = interval {
                band.push([at, low, high]);
            }
        }
        Line { name: self.label.clone(), style, points, bands: vec![band] }
    }
}

type Coordinate = fn(&Point) -> f64;

/// The curve's `y` where its `x` is `at`, on the straight line between two points. It is level beyond its ends.
fn interpolate(curve: &[Point], x: Coordinate, y: Coordinate, at: f64) -> f64 {
    let reached = curve.partition_point(|point| x(point) <= at);
    let before = &curve[reached.saturating_sub(1)];
    let after = &curve[reached.min(curve.len() - 1)];
    let fraction = if x(after) > x(before) { (at - x(before)) / (x(after) - x(before)) } else { 0.0 };
    y(before) + fraction * (y(after) - y(before))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trial(algo: &str, settings: &[&str], points: &[[u32; 3]]) -> Trial {
        let file = tempfile::NamedTempFile::new().unwrap();
        let line = |[step, seconds, value]: &[u32; 3]| {
            format!("{{\"env_steps\": {step}, \"seconds\": {seconds}, \"m\": {value}}}\n")
        };
        std::fs::write(file.path(), points.iter().map(line).collect::<String>()).unwrap();
        let mut history = History::new(file.path().into(), false);
        history.catch_up().unwrap();
        let settings = settings.iter().map(|&setting| setting.into()).collect();
        Trial { algo: algo.into(), env: "E".into(), settings, seed: 0, is_finished: true, history }
    }

    #[test]
    fn seeds_are_compared_at_the_same_step_or_time_and_only_where_all_have_been() {
        let trials = vec![
            trial("a", &["steps=9"], &[[10, 1, 0], [20, 2, 10], [40, 4, 90]]),
            trial("a", &["steps=9"], &[[10, 2, 4], [30, 6, 8]]),
            trial("a", &["steps=9", "utd=5"], &[[10, 1, 1]]),
            trial("b", &[], &[]),
        ];
        let task = Comparison::new("m", trials).tasks.remove(0);
        assert_eq!(task.methods.iter().map(|method| &method.label).collect::<Vec<_>>(), ["a", "a utd=5"]);
        let method = &task.methods[0];
        assert_eq!((method.end, &method.final_values[..], method.seconds), (30.0, &[50.0, 8.0][..], 4.5));
        assert_eq!(method.line(0, |point| point.clock).points, [[10.0, 2.0], [20.0, 8.0], [30.0, 29.0]]);
        let by_time = method.line(0, |point| point.seconds);
        assert_eq!((&by_time.points[..], by_time.bands[0][1]), (&[[2.0, 7.0], [4.0, 48.0]][..], [4.0, 6.0, 90.0]));
    }
}
