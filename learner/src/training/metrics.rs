//! Training metrics, averaged between the lines of `metrics.jsonl`.

use std::mem::take;
use std::time::Instant;

use serde_json::json;

use crate::error::LearnerError;
use crate::run::Run;
use crate::run::mean::Mean;

pub struct TrainingLog {
    means: Vec<(&'static str, Mean)>,
    /// When the updates since the last line began.
    since: Option<Instant>,
    updates_written: u64,
    /// As of the last line.
    env_steps: Option<u64>,
}

impl TrainingLog {
    pub fn after(updates: u64) -> Self {
        Self { means: Vec::new(), since: None, updates_written: updates, env_steps: None }
    }

    pub fn add(&mut self, name: &'static str, value: f32) {
        self.since.get_or_insert_with(Instant::now);
        let place = self.means.iter().position(|(known, _)| *known == name).unwrap_or_else(|| {
            self.means.push((name, Mean::default()));
            self.means.len() - 1
        });
        self.means[place].1.add(value.into());
    }

    /// Writes a line, unless there has been no update since the last.
    pub fn write(&mut self, run: &Run, env_steps: u64, updates: u64) -> Result<(), LearnerError> {
        let new_updates = updates - std::mem::replace(&mut self.updates_written, updates);
        let Some(since) = self.since.replace(Instant::now()).filter(|_| new_updates > 0) else { return Ok(()) };
        let reported = {
            let mut roster = run.roster.lock();
            [("train_return_mean", take(&mut roster.returns)), ("policy_lag", take(&mut roster.lags))]
        };
        let means = reported
            .into_iter()
            .chain(take(&mut self.means))
            .filter_map(|(name, mean)| Some((name, json!(mean.get()?))));
        let per_second = |count: u64| count as f64 / since.elapsed().as_secs_f64();
        let new_steps = self.env_steps.replace(env_steps).map(|earlier| env_steps.saturating_sub(earlier));
        let rates = [
            ("updates_per_second", Some(per_second(new_updates))),
            ("steps_per_second", new_steps.filter(|_| !run.settings.is_offline()).map(per_second)),
            ("updates_per_step", run.updates_per_step()),
        ];
        let rates = rates.into_iter().filter_map(|(name, rate)| Some((name, json!(rate?))));
        let waived = Some(run.pacer.read(|ratio| ratio.waived_updates())).filter(|&waived| waived > 0);
        let waived = waived.map(|waived| ("updates_waived", json!(waived)));
        let dropped = run.rules.rounds.map(|_| ("steps_dropped", json!(run.dropped_steps())));
        Ok(run.folder.append_metrics("train", env_steps, updates, means.chain(rates).chain(waived).chain(dropped))?)
    }
}
