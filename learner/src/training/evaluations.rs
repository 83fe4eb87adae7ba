//! Evaluating snapshots beside training, on a thread and in environments of their own.

use covey_actor::{Evaluation, Evaluator};
use covey_agents::{Probe, Snapshot};
use serde_json::json;
use tokio::sync::{mpsc, oneshot};

use crate::error::LearnerError;
use crate::run::Run;
use crate::training::best::keep_if_best;

/// The policy as it was at some point of the run.
pub struct EvaluationJob {
    pub weights: Snapshot,
    pub probe: Option<Probe>,
    pub env_steps: u64,
    pub updates: u64,
    /// A trainer that waits for the result holds the other end, and goes on when this is dropped.
    pub done: Option<oneshot::Sender<()>>,
}

/// Does every job that comes, and then gives the evaluator back. It blocks.
pub fn run_evaluations(
    run: &Run,
    mut jobs: mpsc::Receiver<EvaluationJob>,
    mut evaluator: Option<Evaluator>,
) -> Result<Option<Evaluator>, LearnerError> {
    while let Some(job) = jobs.blocking_recv()
        && let Some(evaluator) = &mut evaluator
    {
        let evaluation = evaluate(evaluator, &job, run)?;
        run.end_if_target_is_reached(evaluation.mean(), "the evaluation's return");
        drop(job.done);
    }
    Ok(evaluator)
}

/// Evaluates the job's policy, and records the result everywhere that it is shown.
pub fn evaluate(evaluator: &mut Evaluator, job: &EvaluationJob, run: &Run) -> Result<Evaluation, LearnerError> {
    job.weights.check_finite().map_err(LearnerError::diverged(job.updates))?;
    evaluator.load(&job.weights).map_err(LearnerError::diverged(job.updates))?;
    let evaluation = evaluator.evaluate()?;
    *run.eval_return.lock() = Some(evaluation.mean());
    if run.settings.is_offline() {
        run.advisor.lock().returns.add(run.progress(job.updates), &evaluation.returns);
        tracing::info!("evaluation at {} updates: {evaluation}", job.updates);
    } else {
        tracing::info!("evaluation at {} steps: {evaluation}", job.env_steps);
    }
    keep_if_best(run, job, &evaluation)?;

    let scores = json!(evaluation.scores());
    let mut metrics: Vec<_> =
        scores.as_object().into_iter().flatten().map(|(name, value)| (name.as_str(), value.clone())).collect();
    metrics.push(("eval_episode_length", json!(evaluator.mean_length())));
    if let Some(probe) = &job.probe
        && let Some(bias) = evaluator.probe(probe)?
    {
        metrics.push(("bias_mean", json!(bias.mean)));
        metrics.push(("bias_std", json!(bias.deviation)));
        metrics.push(("value_predicted", json!(bias.predicted)));
        if let Some(disagreement) = bias.disagreement {
            metrics.push(("member_disagreement", json!(disagreement)));
        }
    }
    run.folder.append_metrics("eval", job.env_steps, job.updates, metrics)?;
    Ok(evaluation)
}
