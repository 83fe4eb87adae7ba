//! How a run is going: a bar on a terminal, and a log line now and then anywhere else.

use std::time::{Duration, Instant};

use covey_learner::LearnerService;
use covey_proto::v1::RunStatus;
use covey_report::{duration, time_left};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::terminal::BARS;

const REDRAW: Duration = Duration::from_millis(200);
const LOG_EVERY: Duration = Duration::from_secs(10);

/// Shows progress until the future is dropped.
pub async fn show(learner: &LearnerService) -> std::convert::Infallible {
    let style = ProgressStyle::with_template("{wide_bar:.cyan/blue} {human_pos}/{human_len} {prefix}\n{wide_msg}");
    let style = style.expect("the template is well formed").progress_chars("━╸─");
    let bar = BARS.add(ProgressBar::no_length().with_finish(ProgressFinish::AndClear).with_style(style));
    let mut last_logged = Instant::now();
    loop {
        let status = learner.status();
        if !bar.is_hidden() {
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
        let left =
            time_left(status).map_or("time left unknown".into(), |seconds| format!("{} left", duration(seconds)));
        match status.total_steps {
            0 => Self { done: status.updates, total: status.total_updates, label: format!("updates, {left}") },
            total => Self { done: status.env_steps, total, label: format!("steps, {left}") },
        }
    }
}

fn describe(status: &RunStatus) -> String {
    let mut parts = Vec::new();
    if let Some(train_return) = status.train_return {
        parts.push(format!("return {train_return:.1}"));
    }
    if let Some(eval_return) = status.eval_return {
        parts.push(format!("evaluation {eval_return:.1}"));
    }
    parts.push(format!("{:.0} steps/s, {:.0} updates/s", status.steps_per_second, status.updates_per_second));
    if status.updates_per_second == 0.0 && !status.waiting_for.is_empty() {
        parts.push(format!("waiting for {}", status.waiting_for));
    }
    parts.join(", ")
}
