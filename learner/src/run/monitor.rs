//! Watching over the shards and the actors while the run trains.

use std::time::{Duration, Instant};

use crate::error::LearnerError;
use crate::run::Run;
use crate::run::actor_registry::LEASE;

/// How often shards are asked for their counts when no actor's report prompts it.
const POLL: Duration = Duration::from_millis(100);

impl Run {
    /// Keeps an eye on shards and actors. Returns only if no shard has answered for `patience`, or
    /// the run has stood still for too long.
    pub async fn monitor(&self, patience: Duration) -> LearnerError {
        let revive = async {
            loop {
                tokio::time::sleep(5 * POLL).await;
                self.table.revive().await;
            }
        };
        let poll = async {
            let mut last_answer = Instant::now();
            // Silence is counted in rounds too, so that a learner that was itself frozen asks again first.
            let mut silent_rounds = 0;
            while last_answer.elapsed() < patience || silent_rounds < 10 {
                tokio::time::sleep(POLL).await;
                self.sample_workload();
                self.refresh().await;
                self.expire_leases();
                silent_rounds += 1;
                if self.table.any_reachable() {
                    (last_answer, silent_rounds) = (Instant::now(), 0);
                }
            }
        };
        tokio::select! {
            never = revive => never,
            () = poll => LearnerError::ReplayGone(patience.as_secs()),
            error = self.idle_too_long() => error,
        }
    }

    async fn idle_too_long(&self) -> LearnerError {
        let limit = self.settings.run.max_idle_seconds;
        let mut idle_seconds = 0;
        let mut last = None;
        while limit == 0 || idle_seconds < limit {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let steps = self.pacer.read(|ratio| (!ratio.learner_has_work()).then(|| ratio.accepted_steps()));
            idle_seconds =
                if steps.is_some() && std::mem::replace(&mut last, steps) == steps { idle_seconds + 1 } else { 0 };
        }
        LearnerError::Idle(limit)
    }

    pub fn expire_leases(&self) {
        // In lockstep a slow actor's turn must wait for it. If it fails, so does the process.
        if self.settings.is_lockstep() {
            return;
        }
        let silent = self.roster.lock().expire(Instant::now());
        for status in silent {
            self.pacer.forget(status.actor);
            // One that has reported nothing yet is still starting its environments.
            if status.envs > 0 {
                tracing::warn!(
                    "actor {} has been silent for {} s; its steps go to the others",
                    status.actor,
                    LEASE.as_secs()
                );
            }
        }
    }
}
