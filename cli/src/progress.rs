//! How a run is going: a bar on a terminal, and a log line now and then anywhere else.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use covey_learner::LearnerService;
use covey_proto::v1::RunStatus;
use indicatif::{HumanDuration, ProgressBar, ProgressFinish, ProgressStyle};

use crate::terminal::BARS;

const REDRAW: Duration = Duration::from_millis(200);
const LOG_EVERY: Duration = Duration::from_secs(10);
/// Rates are measured over this many redraws.
const WINDOW: usize = 25;

/// Shows progress until the future is dropped.
pub async fn show(learner: &LearnerService) -> std::convert::Infallible {
    let style = ProgressStyle::with_template("{wide_bar:.cyan/blue} {human_pos}/{human_len} {prefix}\n{wide_msg}");
    let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    let bar = BARS.add(bar.with_style(style.expect("the template is well formed").progress_chars("━╸─")));
    let mut history = VecDeque::new();
    let mut logged = Instant::now();
    loop {
        let status = learner.status();
        // The warm-up goes by far faster than training, and says nothing about the time left.
        if history.len() > WINDOW || status.updates == 0 && history.len() > 1 {
            history.pop_front();
        }
        history.push_back((Instant::now(), status.env_steps, status.updates));
        let rates = Rates::since(history[0], &status);

        let (done, length, unit) = match status.total_steps {
            0 => (status.updates, status.total_updates, "updates"),
            steps => (status.env_steps, steps, "steps"),
        };
        let left = format!("{unit}, {}", rates.time_left(&status));
        if !bar.is_hidden() {
            bar.set_length(length);
            bar.set_prefix(left);
            bar.set_message(rates.describe(&status));
            bar.set_position(done);
        } else if logged.elapsed() >= LOG_EVERY {
            logged = Instant::now();
            tracing::info!("{done}/{length} {left}: {}", rates.describe(&status));
        }
        tokio::time::sleep(REDRAW).await;
    }
}

/// Per second.
struct Rates {
    steps: f64,
    updates: f64,
}

impl Rates {
    fn since((then, env_steps, updates): (Instant, u64, u64), now: &RunStatus) -> Self {
        let seconds = then.elapsed().max(REDRAW).as_secs_f64();
        let updates = (now.updates - updates) as f64 / seconds;
        Self { steps: (now.env_steps - env_steps) as f64 / seconds, updates }
    }

    fn time_left(&self, status: &RunStatus) -> String {
        let seconds = match status.total_updates {
            0 => status.total_steps.saturating_sub(status.env_steps) as f64 / self.steps,
            total => total.saturating_sub(status.updates) as f64 / self.updates,
        };
        Duration::try_from_secs_f64(seconds)
            .map_or("time left unknown".into(), |left| format!("{} left", HumanDuration(left)))
    }

    fn describe(&self, status: &RunStatus) -> String {
        let returns = [("return", status.train_return), ("evaluation", status.eval_return)];
        let mut parts: Vec<String> =
            returns.iter().filter_map(|(name, value)| Some(format!("{name} {:.1}", (*value)?))).collect();
        parts.push(format!("{:.0} steps/s, {:.0} updates/s", self.steps, self.updates));
        if self.updates == 0.0 && !status.waiting_for.is_empty() {
            parts.push(format!("waiting for {}", status.waiting_for));
        }
        parts.join(", ")
    }
}
