//! The page of one run, live or finished.

mod charts;
mod members;
mod tiles;

use std::io::ErrorKind;
use std::path::PathBuf;

use covey_proto::v1::{RunState, RunStatus};
use maud::{Markup, html};
use serde_json::Value;

use crate::history::{History, Point};
use crate::numbers::{count, duration};
use crate::shell::{Script, document};

/// What does not change while a run lasts.
pub struct Subject {
    pub algo: String,
    pub env: String,
    pub seed: u64,
    pub folder: PathBuf,
    /// The run's length, in the unit of the history's clock.
    pub length: u64,
    /// The update-to-data ratio that the run keeps to, if any.
    pub ratio: Option<f64>,
    /// The run's settings, in TOML.
    pub settings: String,
}

pub struct Dashboard {
    subject: Subject,
    history: History,
    summary_path: PathBuf,
}

/// A run as it is now. It has a status while its learner serves the page, and a summary once it is done.
struct View<'a> {
    subject: &'a Subject,
    history: &'a History,
    status: Option<&'a RunStatus>,
    summary: Option<Value>,
}

/// How the page's header describes the run.
struct State {
    word: &'static str,
    /// The CSS class that colors the word.
    class: &'static str,
    sentence: String,
}

impl Dashboard {
    pub fn new(subject: Subject, history: History, summary_path: PathBuf) -> Self {
        Self { subject, history, summary_path }
    }

    /// The history, brought up to date if the file can be read.
    pub fn history(&mut self) -> &History {
        let _ = self.history.catch_up();
        &self.history
    }

    pub fn page(&mut self, status: Option<&RunStatus>) -> String {
        // Until a learner has started, what is in its folder may be another run's.
        let is_starting = status.is_some_and(|status| status.state() == RunState::Unspecified);
        let read_error = if is_starting { None } else { self.history.catch_up().err() };
        let summary = std::fs::read(&self.summary_path).ok().and_then(|text| serde_json::from_slice(&text).ok());
        let subject = &self.subject;
        let history = &self.history;
        let view = View { subject, history, status, summary: summary.filter(|_| !is_starting) };

        let title =
            if subject.env.is_empty() { subject.algo.clone() } else { format!("{} on {}", subject.algo, subject.env) };
        let State { word, class, sentence } = view.state();
        let percent = 100 * view.clock().min(subject.length) / subject.length.max(1);
        let body = html! {
            p #cut-off { "covey no longer answers here. To see the whole run: covey dashboard " (subject.folder.display()) }
            main #live {
                header {
                    h1 { (title) }
                    span.state.(class) { (word) }
                    span.quiet { "seed " (subject.seed) " · " (subject.folder.display()) }
                }
                p #limit { (sentence) }
                .bar role="progressbar" aria-valuenow=(percent) { div style={ "width:" (percent) "%" } {} }
                @for advice in view.advice() { p.bad.advice { (advice) } }
                @if let Some(error) = read_error.filter(|error| error.kind() != ErrorKind::NotFound) {
                    p.bad { "The metrics cannot be read: " (error) }
                }
                @if history.damaged_lines() > 0 {
                    p.bad { "Lines of metrics that are damaged and left out: " (history.damaged_lines()) }
                }
                (tiles::tiles(&view))
                (charts::returns(&view))
                (members::tables(&view))
                (charts::details(&view))
            }
            footer { details { summary { "Settings" } pre #settings { (subject.settings) } } }
        };
        document(&format!("{percent}% {title}"), Script::Linked, &body)
    }
}

impl View<'_> {
    fn state(&self) -> State {
        if let Some(summary) = &self.summary {
            let updates = count(summary["updates"].as_u64().unwrap_or_default());
            let time = duration(summary["train_seconds"].as_f64().unwrap_or_default());
            let sentence = format!("The run is done, after {updates} updates in {time} of training.");
            return State { word: "finished", class: "quiet", sentence };
        }
        let Some(status) = self.status else {
            let sentence = "The run was stopped, or goes on in another process.".into();
            return State { word: "unfinished", class: "quiet", sentence };
        };
        let evaluating =
            if status.evaluating.is_empty() { String::new() } else { format!(" It is {}.", status.evaluating) };
        let sentence = format!("{}{evaluating}", status.limit);
        match status.state() {
            RunState::Unspecified => State { word: "starting", class: "quiet", sentence },
            RunState::Running | RunState::Done => State { word: "running", class: "good", sentence },
            RunState::Failed => State { word: "failed", class: "bad", sentence },
        }
    }

    /// The signs that the run is not learning: those at its end, or else those that its learner sees now.
    fn advice(&self) -> Vec<&str> {
        match &self.summary {
            Some(summary) => summary["advice"].as_array().into_iter().flatten().filter_map(Value::as_str).collect(),
            None => self.status.iter().flat_map(|status| &status.advice).map(String::as_str).collect(),
        }
    }

    /// How far the run has come, in steps or, if it is offline, in updates.
    fn clock(&self) -> u64 {
        let is_offline = self.history.is_offline();
        let key = if is_offline { "updates" } else { "env_steps" };
        let at_end = self.summary.as_ref().and_then(|summary| summary[key].as_u64());
        let live = self.status.map(|status| if is_offline { status.updates } else { status.env_steps });
        let logged = self.last_line().map(|point| point.clock as u64);
        at_end.or(live).or(logged).unwrap_or_default()
    }

    /// A point with the clock and the seconds of the last line of metrics. It is that of the count that is not the
    /// clock, which every line has.
    fn last_line(&self) -> Option<Point> {
        let other_count = if self.history.is_offline() { "env_steps" } else { "updates" };
        self.history.last(other_count)
    }
}

/// A heading and its content, or nothing if there is no content.
fn section(title: &str, class: &str, content: &Markup) -> Markup {
    html! { @if !content.0.is_empty() { h2 { (title) } .(class) { (content) } } }
}

/// The seconds that a run still needs at its present rate.
pub fn time_left(status: &RunStatus) -> Option<f64> {
    let seconds = match status.total_updates {
        0 => status.total_steps.saturating_sub(status.env_steps) as f64 / status.steps_per_second,
        total => total.saturating_sub(status.updates) as f64 / status.updates_per_second,
    };
    seconds.is_finite().then_some(seconds)
}
