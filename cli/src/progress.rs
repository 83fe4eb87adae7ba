//! How a run is going: a bar on a terminal, and a log line now and then anywhere else.

use std::time::{Duration, Instant};

use covey_actor::{EvaluationProgress, format_return};
use covey_learner::LearnerService;
use covey_proto::v1::{RunState, RunStatus};
use covey_report::{duration, time_left};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::sync::watch;

use crate::terminal::BARS;

const REDRAW: Duration = Duration::from_millis(200);
const LOG_EVERY: Duration = Duration::from_secs(10);
/// The pace is known well enough for a forecast after updates have gone on for this long.
const FORECAST_AFTER: Duration = Duration::from_secs(1);

/// Who follows a run's progress.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reader {
    Person,
    /// `covey.train`, which draws a bar of its own from frequent log lines.
    Program,
}

/// Shows progress until the future is dropped.
pub async fn show(learner: &LearnerService, reader: Reader) -> std::convert::Infallible {
    let style = ProgressStyle::with_template("{wide_bar:.cyan/blue} {human_pos}/{human_len} {prefix}\n{wide_msg}");
    let style = style.expect("the template is well formed").progress_chars("━╸─");
    let bar = BARS.add(ProgressBar::no_length().with_finish(ProgressFinish::AndClear).with_style(style));
    let mut last_logged = Instant::now();
    let chose_budget = learner.settings().is_some_and(|settings| settings.has_chosen_steps());
    let mut forecast = chose_budget.then(Forecast::default);
    loop {
        let status = learner.status();
        if let Some(text) = forecast.as_mut().and_then(|forecast| forecast.once_known(&status)) {
            tracing::info!("{text}");
            forecast = None;
        }
        if reader == Reader::Program {
            let Position { done, total, .. } = Position::of(&status);
            tracing::info!(done, total, "{}", line(&status));
        } else if !bar.is_hidden() {
            let Position { done, total, label } = Position::of(&status);
            bar.set_length(total);
            bar.set_prefix(label);
            bar.set_message(describe(&status));
            bar.set_position(done);
        } else if last_logged.elapsed() >= LOG_EVERY {
            last_logged = Instant::now();
            tracing::info!("{}", line(&status));
        }
        tokio::time::sleep(REDRAW).await;
    }
}

/// Logs now and then how far an evaluation has come, if it takes that long.
pub async fn log_evaluation(progress: watch::Receiver<Option<EvaluationProgress>>) {
    loop {
        tokio::time::sleep(LOG_EVERY).await;
        if let Some(progress) = *progress.borrow() {
            tracing::info!("{progress}");
        }
    }
}

/// How long a budget will take that covey chose.
#[derive(Default)]
struct Forecast {
    /// When updates were first seen to go on, and the run's status then.
    first: Option<(Instant, RunStatus)>,
}

impl Forecast {
    fn once_known(&mut self, status: &RunStatus) -> Option<String> {
        if status.updates == 0 {
            return None;
        }
        let (since, first) = self.first.get_or_insert_with(|| (Instant::now(), status.clone()));
        let per_second = |count: u64| count as f64 / since.elapsed().as_secs_f64();
        let paced = RunStatus {
            steps_per_second: per_second(status.env_steps.saturating_sub(first.env_steps)),
            updates_per_second: per_second(status.updates.saturating_sub(first.updates)),
            ..status.clone()
        };
        let left = duration(time_left(&paced).filter(|_| since.elapsed() >= FORECAST_AFTER)?);
        Some(format!("the budget of {} steps will take about {left} more; --steps sets another", status.total_steps))
    }
}

/// What the bar shows, as one line of a log.
pub fn line(status: &RunStatus) -> String {
    let Position { done, total, label } = Position::of(status);
    format!("{done}/{total} {label}: {}", describe(status))
}

/// How far a run has come, in steps or, if it is offline, in updates.
struct Position {
    done: u64,
    total: u64,
    /// The unit, and the time that is left.
    label: String,
}

impl Position {
    fn of(status: &RunStatus) -> Self {
        let left = match time_left(status) {
            _ if is_only_evaluating(status) => "trained".into(),
            Some(seconds) => format!("{} left", duration(seconds)),
            None => "time left unknown".into(),
        };
        match status.total_steps {
            0 => Self { done: status.updates, total: status.total_updates, label: format!("updates, {left}") },
            total => Self { done: status.env_steps, total, label: format!("steps, {left}") },
        }
    }
}

fn is_only_evaluating(status: &RunStatus) -> bool {
    !status.evaluating.is_empty() && status.state() == RunState::Done && status.updates >= status.total_updates
}

fn describe(status: &RunStatus) -> String {
    if is_only_evaluating(status) {
        return status.evaluating.clone();
    }
    let mut parts = Vec::new();
    if let Some(train_return) = status.train_return {
        parts.push(format!("return {}", format_return(train_return)));
    }
    if let Some(eval_return) = status.eval_return {
        parts.push(format!("evaluation {}", format_return(eval_return)));
    }
    parts.push(format!("{:.0} steps/s, {:.0} updates/s", status.steps_per_second, status.updates_per_second));
    if status.updates_per_second == 0.0 && !status.waiting_for.is_empty() {
        parts.push(format!("waiting for {}", status.waiting_for));
    }
    if !status.evaluating.is_empty() {
        parts.push(status.evaluating.clone());
    }
    parts.join(", ")
}
