//! How a run tells others what it is doing.

use std::time::Instant;

use covey_proto::v1::{self, RunState};

use crate::pacing::ratio::Ratio;
use crate::run::Run;

/// The ratio's counts at one moment.
struct Counts {
    env_steps: u64,
    updates: u64,
    waived_updates: u64,
    learner_has_work: bool,
    has_all_steps: bool,
}

impl Counts {
    fn of(ratio: &Ratio) -> Self {
        Self {
            env_steps: ratio.accepted_steps(),
            updates: ratio.updates(),
            waived_updates: ratio.waived_updates(),
            learner_has_work: ratio.learner_has_work(),
            has_all_steps: ratio.has_all_steps(),
        }
    }
}

/// What holds the run back, in words for the user.
struct Diagnosis {
    /// What the learner waits for. It is empty if the learner does not wait.
    waiting_for: &'static str,
    limit: String,
}

impl Run {
    pub fn sample_workload(&self) {
        let counts = self.pacer.read(Counts::of);
        self.workload.lock().sample(Instant::now(), counts.env_steps, counts.updates, counts.learner_has_work);
    }

    /// The update-to-data ratio so far. It is `None` during the warm-up, offline and in an on-policy run.
    pub fn updates_per_step(&self) -> Option<f64> {
        let counts = self.pacer.read(Counts::of);
        let steps = counts.env_steps.saturating_sub(self.rules.warmup_steps);
        (steps > 0 && self.rules.rounds.is_none()).then(|| counts.updates as f64 / steps as f64)
    }

    pub fn status(&self) -> v1::RunStatus {
        let registry = self.registry.lock();
        let mut actors: Vec<_> = registry.actors().collect();
        let train_return = registry.recent_return();
        drop(registry);

        let counts = self.pacer.read(|ratio| {
            for status in &mut actors {
                status.waiting = ratio.is_waiting(status.actor);
            }
            Counts::of(ratio)
        });
        let throughput = self.workload.lock().throughput();
        let diagnosis = self.diagnose(&counts, !actors.is_empty());
        let owed_updates = self.rules.updates_for(self.rules.total_steps).unwrap_or(0);
        let evaluating = self.evaluation_progress.get().and_then(|progress| *progress.borrow());
        v1::RunStatus {
            run: self.id().to_owned(),
            algo: self.settings.algo().to_owned(),
            env: self.settings.acting.env_label().to_owned(),
            state: self.state().0.into(),
            env_steps: counts.env_steps,
            total_steps: self.rules.total_steps,
            updates: counts.updates,
            total_updates: owed_updates.saturating_sub(counts.waived_updates),
            updates_waived: counts.waived_updates,
            steps_dropped: self.dropped_steps(),
            waiting_for: diagnosis.waiting_for.into(),
            limit: diagnosis.limit,
            updates_per_step: self.updates_per_step(),
            steps_per_second: throughput.steps_per_second,
            updates_per_second: throughput.updates_per_second,
            train_return,
            eval_return: *self.eval_return.lock(),
            version: Some(self.publisher.version()),
            shards: self.table.status(),
            actors,
            evaluating: evaluating.map(|progress| progress.to_string()).unwrap_or_default(),
            advice: self.advisor.lock().advice(),
        }
    }

    fn bottleneck(&self) -> String {
        let keeps_ratio = self.rules.utd.is_some() || self.rules.rounds.is_some();
        let setting =
            if self.rules.rounds.is_some() { "rollout.steps or rollout.max_lag" } else { "ratio.slack_steps" };
        let distant_turn = self.registry.lock().distance.typical_turn().filter(|_| keeps_ratio);
        let workload = self.workload.lock();
        let distance = distant_turn.and_then(|turn| workload.distance_as_bottleneck(turn, setting));
        distance.unwrap_or_else(|| workload.bottleneck(keeps_ratio))
    }

    fn diagnose(&self, counts: &Counts, has_actors: bool) -> Diagnosis {
        let bottleneck = self.bottleneck();
        let warmup_steps = self.rules.warmup_steps;
        if let (RunState::Failed, reason) = self.state() {
            Diagnosis { waiting_for: "", limit: format!("The run has failed: {reason}.") }
        } else if !self.table.any_reachable() {
            let limit = "No replay shard answers, so nothing can be stored or learned.".into();
            Diagnosis { waiting_for: "a replay shard to answer", limit }
        } else if self.pacer.read(|ratio| ratio.is_finished()) {
            Diagnosis { waiting_for: "", limit: "Training is over, and the last evaluations are being played.".into() }
        } else if counts.learner_has_work || counts.has_all_steps {
            Diagnosis { waiting_for: "", limit: bottleneck }
        } else if !has_actors {
            let limit = "No actor or client is connected, so the learner has nothing to do.".into();
            Diagnosis { waiting_for: "an actor to join", limit }
        } else if counts.env_steps < warmup_steps {
            let limit = format!("The learner waits for the {warmup_steps} warm-up steps.");
            Diagnosis { waiting_for: "the warm-up steps", limit }
        } else {
            Diagnosis { waiting_for: "steps from the actors", limit: bottleneck }
        }
    }
}
