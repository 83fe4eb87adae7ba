//! Training metrics, averaged between the lines of `metrics.jsonl`.

use std::mem::{replace, take};
use std::time::Instant;

use serde_json::{Value, json};

use crate::error::LearnerError;
use crate::run::Run;
use crate::run::mean::Mean;

pub struct TrainingLog {
    means: Vec<(&'static str, Mean)>,
    /// When the updates since the last line began.
    since: Option<Instant>,
    /// The run's count of updates at the last line.
    last_updates: u64,
    /// The run's count of steps at the last line, if this learner has written one.
    last_env_steps: Option<u64>,
    /// The corrections and all the steps that shards had accepted at the last line.
    last_accepted: [u64; 2],
    has_warned_of_corrections: bool,
}

impl TrainingLog {
    /// A log for a run that has made this many updates already.
    pub fn new(run: &Run, updates: u64) -> Self {
        Self {
            means: Vec::new(),
            since: None,
            last_updates: updates,
            last_env_steps: None,
            last_accepted: accepted(run),
            has_warned_of_corrections: false,
        }
    }

    pub fn add(&mut self, name: &'static str, value: f32) {
        self.since.get_or_insert_with(Instant::now);
        let known = self.means.iter().position(|(known, _)| *known == name);
        let index = known.unwrap_or(self.means.len());
        if known.is_none() {
            self.means.push((name, Mean::default()));
        }
        self.means[index].1.add(value.into());
    }

    /// Writes a line, unless there has been no update since the last.
    pub fn write(&mut self, run: &Run, env_steps: u64, updates: u64) -> Result<(), LearnerError> {
        let new_updates = updates - replace(&mut self.last_updates, updates);
        let Some(since) = self.since.replace(Instant::now()) else { return Ok(()) };
        if new_updates == 0 {
            return Ok(());
        }
        let mut metrics = Vec::new();

        let mut registry = run.registry.lock();
        let info = registry.info.take();
        let reported_by_actors = [
            ("train_return_mean", take(&mut registry.mean_return)),
            ("train_episode_length", take(&mut registry.mean_length)),
            ("train_success_rate", take(&mut registry.success_rate)),
            ("policy_lag", take(&mut registry.mean_lag)),
        ];
        drop(registry);
        let all_means = reported_by_actors.into_iter().chain(take(&mut self.means));
        let means: Vec<_> = all_means.filter_map(|(name, mean)| Some((name, mean.get()?))).collect();
        metrics.extend(means.iter().map(|&(name, mean)| (name, json!(mean))));
        let reward_stats = run.reward_stats();
        let progress = run.progress(run.clock(updates));
        run.advisor.lock().review(progress, &means, &reward_stats);

        let per_second = |count: u64| count as f64 / since.elapsed().as_secs_f64();
        metrics.push(("updates_per_second", json!(per_second(new_updates))));
        if let Some(last_env_steps) = self.last_env_steps.replace(env_steps)
            && !run.settings.is_offline()
        {
            metrics.push(("steps_per_second", json!(per_second(env_steps.saturating_sub(last_env_steps)))));
        }
        if let Some(updates_per_step) = run.updates_per_step() {
            metrics.push(("updates_per_step", json!(updates_per_step)));
        }

        let waived_updates = run.pacer.read(|ratio| ratio.waived_updates());
        if waived_updates > 0 {
            metrics.push(("updates_waived", json!(waived_updates)));
        }
        if run.rules.rounds.is_some() {
            metrics.push(("steps_dropped", json!(run.dropped_steps())));
        }
        metrics.extend(self.of_demonstrations(run));
        metrics.extend(info.iter().map(|(name, mean)| (name.as_str(), json!(mean))));
        Ok(run.folder.append_metrics("train", env_steps, updates, metrics)?)
    }

    fn of_demonstrations(&mut self, run: &Run) -> Vec<(&'static str, Value)> {
        let mut metrics = Vec::new();
        let has_share = run.settings.dataset_share() > 0.0;
        if let Some(share) = take(&mut *run.drawn_share.lock()).get().filter(|_| has_share) {
            metrics.push(("dataset_share", json!(share)));
        }
        let [corrections, steps] = accepted(run);
        let [last_corrections, last_steps] = replace(&mut self.last_accepted, [corrections, steps]);
        if corrections == 0 {
            return metrics;
        }
        if !has_share && !replace(&mut self.has_warned_of_corrections, true) {
            tracing::warn!(
                "a client sends corrections, but with replay.dataset_share = 0 they count as any other step"
            );
        }
        metrics.push(("corrections", json!(corrections)));
        if steps > last_steps {
            let share = corrections.saturating_sub(last_corrections) as f64 / (steps - last_steps) as f64;
            metrics.push(("correction_share", json!(share)));
        }
        metrics
    }
}

fn accepted(run: &Run) -> [u64; 2] {
    [run.table.corrections().unwrap_or(0), run.env_steps()]
}
