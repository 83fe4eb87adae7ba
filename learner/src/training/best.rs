//! Keeping the policy that has had the highest mean return in an evaluation.

use covey_actor::{Evaluation, Evaluator, Picked, PolicyFile};

use crate::error::LearnerError;
use crate::run::Run;
use crate::run_folder::summary::BestPolicy;
use crate::run_folder::{BEST_FILE, read_policy};
use crate::training::evaluations::EvaluationJob;

/// The later of two equals wins, since it has had more training.
pub fn keep_if_best(run: &Run, job: &EvaluationJob, evaluation: &Evaluation) -> Result<(), LearnerError> {
    let picked = Picked { env_steps: job.env_steps, updates: job.updates, return_mean: evaluation.mean() };
    let mut best = run.best.lock();
    if best.is_some_and(|best| best.return_mean > picked.return_mean) {
        return Ok(());
    }
    let bytes = run.policy_file(job.weights.clone()).encode_picked(Some(picked))?;
    covey_disk::replace(&run.folder.path().join(BEST_FILE), &[&bytes])?;
    *best = Some(picked);
    Ok(())
}

/// The best policy, with its scores on episodes that had no part in picking it. If only one policy was ever evaluated,
/// `only_evaluation` is such episodes already.
pub fn measure_best(
    run: &Run,
    evaluator: &mut Evaluator,
    only_evaluation: Option<&Evaluation>,
) -> Result<Option<BestPolicy>, LearnerError> {
    let Some(Picked { env_steps, updates, .. }) = *run.best.lock() else { return Ok(None) };
    let scores = match only_evaluation {
        Some(evaluation) => evaluation.scores(),
        None => {
            let PolicyFile { weights, .. } = read_policy(&run.folder.path().join(BEST_FILE))?;
            evaluator.load(&weights)?;
            evaluator.use_fresh_episodes();
            evaluator.evaluate()?.scores()
        }
    };
    Ok(Some(BestPolicy { env_steps, updates, scores }))
}
