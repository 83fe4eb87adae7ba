//! How a run tells others what it is doing.

use std::time::Instant;

use covey_proto::v1::{self, RunState};

use crate::run::Run;

impl Run {
    pub fn sample_workload(&self) {
        let (counts, has_work) =
            self.pacer.read(|ratio| ([ratio.accepted_steps(), ratio.updates()], ratio.learner_has_work()));
        self.workload.lock().sample(Instant::now(), counts, has_work);
    }

    /// The update-to-data ratio so far. `None` where there is no such thing.
    pub fn updates_per_step(&self) -> Option<f64> {
        let (steps, updates) = self.pacer.read(|ratio| (ratio.accepted_steps(), ratio.updates()));
        let steps = steps.saturating_sub(self.rules.warmup_steps);
        (steps > 0 && self.rules.rounds.is_none()).then(|| updates as f64 / steps as f64)
    }

    pub fn status(&self) -> v1::RunStatus {
        let (mut actors, train_return): (Vec<_>, _) = {
            let roster = self.roster.lock();
            (roster.actors().collect(), roster.recent_return())
        };
        let (env_steps, updates, updates_waived, is_busy) = self.pacer.read(|ratio| {
            actors.iter_mut().for_each(|status| status.waiting = ratio.is_waiting(status.actor));
            (
                ratio.accepted_steps(),
                ratio.updates(),
                ratio.waived_updates(),
                ratio.learner_has_work() || ratio.has_all_steps(),
            )
        });
        let [steps_per_second, updates_per_second] = self.workload.lock().rates();
        let keeps_ratio = self.rules.utd.is_some() || self.rules.rounds.is_some();
        let measured = self.workload.lock().limit(keeps_ratio);
        let (waiting_for, limit) = match self.state() {
            (RunState::Failed, reason) => ("", format!("The run has failed: {reason}.")),
            _ if !self.table.any_reachable() => {
                ("a replay shard to answer", "No replay shard answers, so nothing can be stored or learned.".into())
            }
            _ if self.pacer.read(|ratio| ratio.is_finished()) => {
                ("", "Training is over, and the last evaluations are being played.".into())
            }
            _ if is_busy => ("", measured),
            _ if actors.is_empty() => {
                ("an actor to join", "No actor or client is connected, so the learner has nothing to do.".into())
            }
            _ if env_steps < self.rules.warmup_steps => {
                ("the warm-up steps", format!("The learner waits for the {} warm-up steps.", self.rules.warmup_steps))
            }
            _ => ("steps from the actors", measured),
        };
        v1::RunStatus {
            run: self.id().to_owned(),
            algo: self.settings.algo().to_owned(),
            env: self.settings.acting.env.clone(),
            state: self.state().0.into(),
            env_steps,
            total_steps: self.rules.total_steps,
            updates,
            total_updates: self.rules.updates_for(self.rules.total_steps).unwrap_or(0).saturating_sub(updates_waived),
            updates_waived,
            steps_dropped: self.dropped_steps(),
            waiting_for: waiting_for.into(),
            limit,
            updates_per_step: self.updates_per_step(),
            steps_per_second,
            updates_per_second,
            train_return,
            eval_return: *self.eval_return.lock(),
            version: Some(self.publisher.version()),
            shards: self.table.status(),
            actors,
        }
    }
}
