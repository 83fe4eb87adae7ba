//! The settings that end a run before it has all its steps.

use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::Settings;

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
pub(crate) struct StopSettings {
    at_return: f64,
    after_seconds: f64,
}

impl StopSettings {
    pub fn has_target(&self) -> bool {
        self.at_return < f64::INFINITY
    }

    pub fn is_reached_by(&self, mean_return: f64) -> bool {
        mean_return >= self.at_return
    }

    pub fn is_overdue_at(&self, seconds: f64) -> bool {
        self.after_seconds > 0.0 && seconds >= self.after_seconds
    }
}

impl Settings {
    pub(super) fn check_stop(&self) -> Result<(), Invalid> {
        let stop @ StopSettings { at_return, after_seconds } = self.run.stop;
        require!(!at_return.is_nan(), "stop.at_return is NaN; it must be a return, or inf for none");
        require!(after_seconds >= 0.0, "stop.after_seconds is {after_seconds}; it must be above 0, or 0 for no limit");
        if stop.has_target() && self.evaluates() {
            require!(
                self.acting.eval.every > 0,
                "stop.at_return goes by evaluations, and eval.every = 0 has none before the end; raise eval.every"
            );
        } else if stop.has_target() {
            require!(
                !self.is_offline(),
                "stop.at_return needs returns, and an offline run with no evaluation has none"
            );
        }
        Ok(())
    }
}
