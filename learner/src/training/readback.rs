//! All that reads from the device, on a thread beside the trainer's: losses, priorities and weights.
//!
//! It takes entries in the order of the updates, so no weights get out after a loss that is not finite.

use std::sync::Arc;

use covey_agents::{Probe, Reading, Report, Unread};
use covey_proto::v1;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use crate::error::LearnerError;
use crate::run::Run;
use crate::training::evaluations::Candidate;
use crate::training::metrics::TrainingLog;

/// The updates since the last page, and what is to be done after them.
#[derive(Default)]
pub struct Page {
    pub reports: Vec<Report>,
    /// Of their rows, if those have priorities.
    pub keys: Vec<u64>,
    /// The run's count after the last of them.
    pub updates: u64,
    pub env_steps: u64,
    pub log: bool,
    pub publish: Option<Unread>,
    pub evaluate: Option<(Unread, Option<Probe>)>,
    /// Told when all of it is done.
    pub done: Option<oneshot::Sender<()>>,
}

/// It blocks until the trainer is through.
pub fn keep_books(
    run: &Arc<Run>,
    mut pages: mpsc::Receiver<Page>,
    evaluations: &mpsc::Sender<Candidate>,
    mut log: TrainingLog,
) -> Result<(), LearnerError> {
    while let Some(Page { reports, keys, updates, env_steps, log: is_log_due, publish, evaluate, done }) =
        pages.blocking_recv()
    {
        let readings = Report::read(&reports);
        for (update, reading) in (updates + 1 - readings.len() as u64..).zip(&readings) {
            for &(name, value) in &reading.metrics {
                if !value.is_finite() {
                    return Err(LearnerError::Diverged { update, cause: format!("{name} is {value}") });
                }
                log.add(name, value);
            }
        }
        if !keys.is_empty() {
            let channels = run.table.spec().selector.channels();
            Handle::current().block_on(run.table.update_priorities(&by_channel(&keys, &readings, channels)));
        }
        if let Some(weights) = publish {
            run.publisher.publish(weights().encode().map_err(LearnerError::diverged(updates))?, updates);
        }
        if is_log_due {
            log.write(run, env_steps, updates)?;
        }
        if let Some((weights, probe)) = evaluate {
            let candidate = Candidate { weights: weights(), probe, env_steps, updates };
            run.workload.lock().is_evaluator_behind = true;
            // If the evaluator has failed, it is stopping the run.
            let _ = evaluations.blocking_send(candidate);
            run.workload.lock().is_evaluator_behind = false;
        }
        if let Some(done) = done {
            let _ = done.send(());
        }
    }
    Ok(())
}

/// Each batch is one equal run of rows for each channel.
fn by_channel(keys: &[u64], readings: &[Reading], channels: usize) -> Vec<v1::PriorityUpdate> {
    let mut updates: Vec<_> =
        (0..channels as u32).map(|channel| v1::PriorityUpdate { channel, ..Default::default() }).collect();
    let rows = keys.len() / readings.len() / channels;
    let runs = keys.chunks(rows).zip(readings.iter().flat_map(|reading| reading.priorities.chunks(rows)));
    for (channel, (keys, priorities)) in (0..channels).cycle().zip(runs) {
        updates[channel].keys.extend(keys);
        // Rounding can leave a cross-entropy just below zero.
        updates[channel].priorities.extend(priorities.iter().map(|priority| priority.max(0.0)));
    }
    updates
}
