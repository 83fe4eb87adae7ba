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
    let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    let bar = BARS.add(bar.with_style(style.expect("the template is well formed").progress_chars("━╸─")));
    let mut logged = Instant::now();
    loop {
        let status = learner.status();
        if !bar.is_hidden() {
            let (done, length, left) = position(&status);
            bar.set_length(length);
            bar.set_prefix(left);
            bar.set_message(describe(&status));
            bar.set_position(done);
        } else if logged.elapsed() >= LOG_EVERY {
            logged = Instant::now();
            tracing::info!("{}", line(&status));
        }
        tokio::time::sleep(REDRAW).await;
    }
}

pub fn line(status: &RunStatus) -> String {
    let (done, length, left) = position(status);
    format!("{done}/{length} {left}: {}", describe(status))
}

/// How much is done, of how much, and the unit with the time left.
fn position(status: &RunStatus) -> (u64, u64, String) {
    let left = time_left(status).map_or("time left unknown".into(), |seconds| format!("{} left", duration(seconds)));
    match status.total_steps {
        0 => (status.updates, status.total_updates, format!("updates, {left}")),
        steps => (status.env_steps, steps, format!("steps, {left}")),
    }
}

fn describe(status: &RunStatus) -> String {
    let returns = [("return", status.train_return), ("evaluation", status.eval_return)];
    let mut parts: Vec<String> =
        returns.iter().filter_map(|(name, value)| Some(format!("{name} {:.1}", (*value)?))).collect();
    parts.push(format!("{:.0} steps/s, {:.0} updates/s", status.steps_per_second, status.updates_per_second));
    if status.updates_per_second == 0.0 && !status.waiting_for.is_empty() {
        parts.push(format!("waiting for {}", status.waiting_for));
    }
    parts.join(", ")
}
