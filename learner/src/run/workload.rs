//! Where the learner's time has gone lately, and so what limits the run.

use std::collections::VecDeque;
use std::time::Instant;

/// About ten seconds' worth, at the monitor's pace.
const SAMPLES: usize = 100;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Activity {
    Updating,
    #[default]
    WaitingForSteps,
    WaitingForBatches,
    WaitingForEvaluation,
    Publishing,
    Saving,
}

struct Sample {
    activity: Activity,
    at: Instant,
    /// Environment steps, and updates.
    counts: [u64; 2],
}

#[derive(Default)]
pub struct Workload {
    /// The trainer's. It cannot tell why no batch comes, or why the bookkeeper is slow.
    pub activity: Activity,
    pub is_evaluator_behind: bool,
    samples: VecDeque<Sample>,
}

impl Workload {
    pub fn sample(&mut self, at: Instant, counts: [u64; 2], are_updates_owed: bool) {
        let activity = match self.activity {
            Activity::WaitingForSteps if are_updates_owed => Activity::WaitingForBatches,
            Activity::Publishing if self.is_evaluator_behind => Activity::WaitingForEvaluation,
            activity => activity,
        };
        // The warm-up goes by far faster than training, and says nothing about it.
        let is_training = self.samples.back().is_some_and(|sample| sample.counts[1] > 0);
        self.samples.drain(..self.samples.len().saturating_sub(if is_training { SAMPLES } else { 1 }));
        self.samples.push_back(Sample { activity, at, counts });
    }

    /// Environment steps and updates per second.
    pub fn rates(&self) -> [f64; 2] {
        let Some((first, last)) = self.samples.front().zip(self.samples.back()) else { return [0.0; 2] };
        let seconds = (last.at - first.at).as_secs_f64().max(1e-3);
        [0, 1].map(|kind| last.counts[kind].saturating_sub(first.counts[kind]) as f64 / seconds)
    }

    pub fn limit(&self, keeps_ratio: bool) -> String {
        let count = |activity| self.samples.iter().filter(|sample| sample.activity == activity).count();
        let Some(most) = self.samples.iter().map(|sample| sample.activity).max_by_key(|&activity| count(activity))
        else {
            return "The run is starting.".into();
        };
        let (cause, remedy) = match most {
            Activity::Updating if !keeps_ratio => {
                ("Neither side waits for the other: the learner computes", "its speed sets the updates for each step")
            }
            Activity::Updating => {
                ("The learner limits the run: it computes", "more threads or a faster device would help")
            }
            Activity::WaitingForSteps => {
                ("The actors limit the run: the learner waits for steps", "more actors or envs would help")
            }
            Activity::WaitingForBatches => {
                ("Replay limits the run: the learner waits for batches", "check the shards and the network")
            }
            Activity::WaitingForEvaluation => {
                ("Evaluation limits the run: the learner waits for it", "raise eval.every or lower eval.episodes")
            }
            Activity::Publishing => {
                ("Publishing weights and priorities limits the run: it takes", "raise publish.every_updates")
            }
            Activity::Saving => ("Checkpoints limit the run: they take", "raise checkpoint.every"),
        };
        format!("{cause} {}% of the time, so {remedy}.", 100 * count(most) / self.samples.len())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_commonest_recent_activity_is_the_limit_and_the_warm_up_is_not_in_the_rates() {
        let mut workload = Workload::default();
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        (0..50).for_each(|second| workload.sample(at(second), [1000 * second, 0], false));
        assert!(workload.limit(true).starts_with("The actors limit") && workload.rates() == [1000.0, 0.0]);

        workload.activity = Activity::Updating;
        (1..=3).for_each(|second| workload.sample(at(49 + second), [49_000 + 2 * second, 10 * second], true));
        assert!(workload.limit(true).contains("it computes 75% of the time") && workload.rates() == [2.0, 10.0]);

        for (activity, is_evaluator_behind, limit) in [
            (Activity::WaitingForSteps, true, "Replay limits"),
            (Activity::Publishing, true, "Evaluation limits"),
            (Activity::Publishing, false, "Publishing"),
        ] {
            (workload.activity, workload.is_evaluator_behind) = (activity, is_evaluator_behind);
            (0..60).for_each(|_| workload.sample(at(60), [50_000, 30], true));
            assert!(workload.limit(true).starts_with(limit), "{}", workload.limit(true));
        }
    }
}
