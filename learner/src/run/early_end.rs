//! Ending a run as a success before it has all its steps: at a target return, or after a time.

use crate::run::Run;

impl Run {
    /// The setting that ended the run early, if one has.
    pub fn stopped_by(&self) -> Option<&'static str> {
        self.stopped_by.get().copied()
    }

    /// `what` names the episodes whose mean this is.
    pub fn end_if_target_is_reached(&self, mean_return: f64, what: &str) {
        if self.settings.run.stop.is_reached_by(mean_return) {
            self.end_early("stop.at_return", &format!("{what} has reached"));
        }
    }

    pub fn end_if_time_is_up(&self) {
        if self.settings.run.stop.is_overdue_at(self.folder.seconds()) {
            self.end_early("stop.after_seconds", "the run has lasted");
        }
    }

    fn end_early(&self, key: &'static str, reason: &str) {
        if !self.pacer.read(|ratio| ratio.is_finished()) && self.stopped_by.set(key).is_ok() {
            tracing::info!("stopping at {} steps, because {reason} {key}", self.env_steps());
            self.pacer.change(|ratio| ratio.cut_short());
        }
    }
}
