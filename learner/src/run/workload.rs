//! Where the learner's time has gone lately, and so what limits the run.

use std::collections::VecDeque;
use std::time::Instant;

use crate::run::distance::Turn;

/// Distance is named as the limit once it costs this share of the learner's time, even if computing takes more.
const MIN_DISTANCE_COST: f64 = 0.2;
/// The samples that are kept. At the monitor's pace they cover about ten seconds.
const MAX_SAMPLES: usize = 100;

/// What the trainer is doing.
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
    env_steps: u64,
    updates: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Throughput {
    pub steps_per_second: f64,
    pub updates_per_second: f64,
}

#[derive(Default)]
pub struct Workload {
    /// The activity as the trainer sees it. The trainer cannot tell why no batch comes, or why readback is slow.
    pub activity: Activity,
    pub is_evaluator_behind: bool,
    samples: VecDeque<Sample>,
}

impl Workload {
    pub fn sample(&mut self, at: Instant, env_steps: u64, updates: u64, are_updates_owed: bool) {
        let activity = match self.activity {
            Activity::WaitingForSteps if are_updates_owed => Activity::WaitingForBatches,
            Activity::Publishing if self.is_evaluator_behind => Activity::WaitingForEvaluation,
            activity => activity,
        };
        // The warm-up goes by far faster than training, and says nothing about it.
        let is_training = self.samples.back().is_some_and(|sample| sample.updates > 0);
        let kept = if is_training { MAX_SAMPLES } else { 1 };
        self.samples.drain(..self.samples.len().saturating_sub(kept));
        self.samples.push_back(Sample { activity, at, env_steps, updates });
    }

    pub fn throughput(&self) -> Throughput {
        let Some((first, last)) = self.samples.front().zip(self.samples.back()) else { return Throughput::default() };
        let seconds = (last.at - first.at).as_secs_f64().max(1e-3);
        Throughput {
            steps_per_second: last.env_steps.saturating_sub(first.env_steps) as f64 / seconds,
            updates_per_second: last.updates.saturating_sub(first.updates) as f64 / seconds,
        }
    }

    /// A sentence for the user, if the learner spends much of its time waiting for turns like this one to cross the
    /// network. `setting` is the one that would cover the distance.
    pub fn distance_as_bottleneck(&self, turn: Turn, setting: &str) -> Option<String> {
        let waits = self.samples.iter().filter(|sample| sample.activity == Activity::WaitingForSteps).count();
        let waiting_share = waits as f64 / self.samples.len().max(1) as f64;
        (turn.transit_share() > 0.5 && waiting_share * turn.transit_share() >= MIN_DISTANCE_COST).then(|| {
            format!(
                "Distance limits the run: the learner waits for steps {:.0}% of the time, and an actor's turn spends \
                 {:.0} ms on the network for {:.0} ms of stepping, so raise {setting} or move the actors closer.",
                100.0 * waiting_share,
                1000.0 * turn.transit_seconds,
                1000.0 * turn.stepping_seconds
            )
        })
    }

    /// A sentence for the user that says what limits the run, and what would help.
    pub fn bottleneck(&self, keeps_ratio: bool) -> String {
        let count = |activity| self.samples.iter().filter(|sample| sample.activity == activity).count();
        let activities = self.samples.iter().map(|sample| sample.activity);
        let Some(commonest) = activities.max_by_key(|&activity| count(activity)) else {
            return "The run is starting.".into();
        };
        let (cause, remedy) = match commonest {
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
        format!("{cause} {}% of the time, so {remedy}.", 100 * count(commonest) / self.samples.len())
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
        for second in 0..50 {
            workload.sample(at(second), 1000 * second, 0, false);
        }
        assert!(workload.bottleneck(true).starts_with("The actors limit"));
        assert_eq!(workload.throughput(), Throughput { steps_per_second: 1000.0, updates_per_second: 0.0 });

        let turn = |stepping_seconds| Turn { stepping_seconds, transit_seconds: 0.2 };
        let limit = workload.distance_as_bottleneck(turn(0.003), "it").unwrap();
        assert!(limit.contains("100% of the time") && limit.contains("200 ms on the network for 3 ms"), "{limit}");
        assert_eq!(workload.distance_as_bottleneck(turn(0.9), "it"), None);

        workload.activity = Activity::Updating;
        for second in 1..=3 {
            workload.sample(at(49 + second), 49_000 + 2 * second, 10 * second, true);
        }
        assert!(workload.bottleneck(true).contains("it computes 75% of the time"));
        assert_eq!(workload.throughput(), Throughput { steps_per_second: 2.0, updates_per_second: 10.0 });

        for (activity, is_evaluator_behind, limit) in [
            (Activity::WaitingForSteps, true, "Replay limits"),
            (Activity::Publishing, true, "Evaluation limits"),
            (Activity::Publishing, false, "Publishing"),
        ] {
            workload.activity = activity;
            workload.is_evaluator_behind = is_evaluator_behind;
            for _ in 0..60 {
                workload.sample(at(60), 50_000, 30, true);
            }
            assert!(workload.bottleneck(true).starts_with(limit), "{}", workload.bottleneck(true));
        }
        assert_eq!(workload.distance_as_bottleneck(turn(0.003), "it"), None);
    }
}
