//! The training loop, on a thread that does nothing but compute.

use std::sync::Arc;
use std::time::Instant;

use covey_actor::PolicyFile;
use covey_agents::{Agent, AgentState, Snapshot};
use covey_proto::{Batch, v1};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use crate::LearnerError;
use crate::checkpoint::{self, Checkpoint, Position};
use crate::evaluations::Candidate;
use crate::feeder::{Group, WriteBack};
use crate::metrics::TrainingLog;
use crate::run::Run;
use crate::run_folder::{CHECKPOINTS, POLICY_FILE};

pub struct Trainer {
    run: Arc<Run>,
    pub(crate) agent: Box<dyn Agent>,
    runtime: Handle,
    log: TrainingLog,
    updates: u64,
    /// When the first update began and the latest ended.
    span: Option<(Instant, Instant)>,
    /// Of earlier learners of this run.
    earlier_seconds: f64,
    /// The update count and time of the latest version.
    published: (u64, Instant),
    log_due: Every,
    evaluation_due: Every,
    checkpoint_due: Every,
    saved: Instant,
}

/// The trainer's ends of the queues to the learner's other threads.
pub struct Queues {
    pub groups: mpsc::Receiver<Group>,
    pub priorities: mpsc::Sender<WriteBack>,
    pub evaluations: mpsc::Sender<Candidate>,
}

impl Trainer {
    pub fn new(run: Arc<Run>, agent: Box<dyn Agent>, position: &Position) -> Self {
        let (updates, settings) = (position.updates, &run.settings);
        let every = |period| Every {
            period,
            last: run.rules.steps_for(updates).unwrap_or(run.table.accepted().max(run.rules.warmup_steps)),
        };
        Self {
            runtime: Handle::current(),
            log: TrainingLog::after(updates),
            updates,
            span: None,
            earlier_seconds: position.train_seconds,
            published: (updates, Instant::now()),
            log_due: every(settings.run.log.every),
            evaluation_due: every(settings.acting.eval.every),
            checkpoint_due: every(settings.run.checkpoint.every),
            saved: Instant::now(),
            run,
            agent,
        }
    }

    pub fn updates(&self) -> u64 {
        self.updates
    }

    pub fn train_seconds(&self) -> f64 {
        self.earlier_seconds + self.span.map_or(0.0, |(first, last)| (last - first).as_secs_f64())
    }

    /// Saves replay, then a checkpoint, then the policy file. It blocks.
    pub fn save(&mut self) -> Result<(), LearnerError> {
        let (run, updates) = (self.run.clone(), self.updates);
        self.runtime.block_on(run.table.save())?;
        let position = Position {
            settings: run.settings.table().to_string(),
            updates,
            train_seconds: self.train_seconds(),
            seconds: run.folder.seconds(),
            shards: run.table.counts(),
            cut: run.cut(updates),
        };
        let encoded = Checkpoint { position, agent: AgentState::of(self.agent.as_mut())? }
            .encode()
            .map_err(LearnerError::diverged(updates))?;
        let keep = run.settings.run.checkpoint.keep;
        checkpoint::store(
            &run.folder.path().join(CHECKPOINTS),
            (run.publisher.version().start, updates),
            &encoded,
            keep,
        )?;

        let policy = PolicyFile {
            settings: run.settings.table().clone(),
            schema: run.table.spec().schema.clone(),
            weights: self.snapshot(),
        };
        covey_disk::replace(
            &run.folder.path().join(POLICY_FILE),
            &[&policy.encode().map_err(LearnerError::diverged(updates))?],
        )?;
        self.saved = Instant::now();
        Ok(())
    }

    pub fn snapshot(&self) -> Snapshot {
        self.agent.snapshot()
    }

    /// Learns from every group that comes. It returns early, and without an error, if the run is stopped.
    pub fn train(&mut self, mut queues: Queues) -> Result<(), LearnerError> {
        let channels = self.run.table.spec().selector.channels() as u32;
        while let Some(group) = queues.groups.blocking_recv() {
            let mut priorities: Vec<_> =
                (0..channels).map(|channel| v1::PriorityUpdate { channel, ..Default::default() }).collect();
            for (index, batch) in group.iter().enumerate() {
                if self.run.stop.is_cancelled() {
                    return Ok(());
                }
                self.update(batch, &mut priorities)?;
                if index + 1 == group.len() {
                    self.end_group(std::mem::take(&mut priorities), &queues)?;
                }
                self.keep_schedules(&queues)?;
                self.run.pacer.change(|ratio| ratio.count_update());
            }
        }
        self.log.write(&self.run, self.env_steps(), self.updates)
    }

    /// The step of the run that training has reached. With the ratio on, that is a matter of the
    /// update count alone, so schedules do not depend on how far ahead the actors happen to be.
    fn env_steps(&self) -> u64 {
        let steps = self
            .run
            .rules
            .steps_for(self.updates)
            .unwrap_or_else(|| self.run.pacer.read(|ratio| ratio.accepted_steps()));
        steps.min(self.run.rules.total_steps)
    }

    fn update(&mut self, batch: &Batch, priorities: &mut [v1::PriorityUpdate]) -> Result<(), LearnerError> {
        let first = self.span.map_or_else(Instant::now, |(first, _)| first);
        let report = self.agent.update(batch, self.run.settings.progress(self.env_steps()) as f32);
        self.updates += 1;
        for (name, value) in report.metrics() {
            if !value.is_finite() {
                return Err(LearnerError::Diverged { update: self.updates, cause: format!("{name} is {value}") });
            }
            self.log.add(name, value);
        }
        if let Some(new) = report.priorities() {
            let (keys, rows) = (batch.keys(), batch.rows() / priorities.len());
            for (channel, (keys, new)) in priorities.iter_mut().zip(keys.chunks(rows).zip(new.chunks(rows))) {
                channel.keys.extend(keys);
                // Rounding can leave a cross-entropy just below zero.
                channel.priorities.extend(new.iter().map(|priority| priority.max(0.0)));
            }
        }
        self.span = Some((first, Instant::now()));
        Ok(())
    }

    /// In lockstep, all that this group changed is out before anyone else may move.
    fn end_group(&mut self, updates: Vec<v1::PriorityUpdate>, queues: &Queues) -> Result<(), LearnerError> {
        let is_lockstep = self.run.settings.is_lockstep();
        if updates.iter().any(|channel| !channel.keys.is_empty()) {
            let (done, written) = oneshot::channel();
            if queues.priorities.blocking_send(WriteBack { updates, done }).is_ok() && is_lockstep {
                let _ = written.blocking_recv();
            }
        }
        let is_last_of_turn =
            || self.run.rules.updates_for(self.run.pacer.read(|ratio| ratio.accepted_steps())) == Some(self.updates);
        if is_lockstep && is_last_of_turn() { self.publish() } else { Ok(()) }
    }

    fn keep_schedules(&mut self, queues: &Queues) -> Result<(), LearnerError> {
        let (publish, (at_update, at_time)) = (self.run.settings.run.publish, self.published);
        let is_due = self.updates - at_update >= publish.every_updates
            || at_time.elapsed().as_secs_f64() >= publish.every_seconds;
        if is_due && !self.run.settings.is_lockstep() {
            self.publish()?;
        }
        let (env_steps, updates) = (self.env_steps(), self.updates);
        // The end of the run has a line, an evaluation and a checkpoint of its own.
        if env_steps == self.run.rules.total_steps {
            return Ok(());
        }
        if self.log_due.passed(env_steps) {
            self.log.write(&self.run, env_steps, updates)?;
        }
        let checkpoint = self.run.settings.run.checkpoint;
        if self.checkpoint_due.passed(env_steps)
            || (checkpoint.every > 0 && self.saved.elapsed().as_secs_f64() >= checkpoint.every_seconds)
        {
            self.save()?;
        }
        if self.evaluation_due.passed(env_steps) {
            // If the evaluator has failed, it is stopping the run.
            let _ = queues.evaluations.blocking_send(Candidate { weights: self.snapshot(), env_steps, updates });
        }
        Ok(())
    }

    fn publish(&mut self) -> Result<(), LearnerError> {
        self.run
            .publisher
            .publish(self.snapshot().encode().map_err(LearnerError::diverged(self.updates))?, self.updates);
        self.published = (self.updates, Instant::now());
        Ok(())
    }
}

/// A period in environment steps; 0 means never.
struct Every {
    period: u64,
    last: u64,
}

impl Every {
    /// Whether a multiple of the period has been reached since the last call.
    fn passed(&mut self, env_steps: u64) -> bool {
        self.period > 0 && std::mem::replace(&mut self.last, env_steps) / self.period < env_steps / self.period
    }
}
