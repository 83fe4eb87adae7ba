//! Evaluating snapshots beside training, on a thread and in environments of their own.

use covey_actor::{Bias, Evaluation, Evaluator};
use covey_agents::{Probe, Snapshot};
use serde_json::json;

use crate::error::LearnerError;
use crate::run::Run;

/// The policy as it was at some point of the run.
pub struct Candidate {
    pub weights: Snapshot,
    pub probe: Option<Probe>,
    pub env_steps: u64,
    pub updates: u64,
}

/// Evaluates a candidate, and records the result everywhere that it is shown.
pub fn evaluate(evaluator: &mut Evaluator, candidate: &Candidate, run: &Run) -> Result<Evaluation, LearnerError> {
    let Candidate { ref weights, ref probe, env_steps, updates } = *candidate;
    weights.check_finite().and_then(|()| evaluator.load(weights)).map_err(LearnerError::diverged(updates))?;
    let evaluation = evaluator.evaluate()?;
    *run.eval_return.lock() = Some(evaluation.mean());
    tracing::info!("evaluation at {env_steps} steps: {evaluation}");
    let scores = json!(evaluation.scores());
    let values = scores.as_object().into_iter().flatten().map(|(name, value)| (name.as_str(), value.clone()));
    let bias = probe.as_ref().map(|probe| evaluator.probe(probe)).transpose()?.flatten();
    let probed = bias.into_iter().flat_map(|Bias { mean, deviation, predicted, disagreement }| {
        let always = [("bias_mean", mean), ("bias_std", deviation), ("value_predicted", predicted)];
        always.into_iter().chain(disagreement.map(|spread| ("member_disagreement", spread)))
    });
    run.folder.append_metrics(
        "eval",
        env_steps,
        updates,
        values.chain(probed.map(|(name, value)| (name, json!(value)))),
    )?;
    Ok(evaluation)
}
