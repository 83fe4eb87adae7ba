//! How far an evaluation has come.

use std::fmt;

use tokio::sync::watch;

/// An environment with no time limit is taken to be endless if no episode has ended after this many steps.
pub const ENDLESS_STEPS: u64 = 2000;
pub const ENDLESS_ADVICE: &str = "If its episodes never end, set max_episode_steps";

#[derive(Debug, Clone, Copy)]
pub struct EvaluationProgress {
    pub(super) ended: usize,
    pub(super) episodes: usize,
    /// The steps of the longest episode that is being played, and the most that it can have.
    pub(super) steps: u64,
    pub(super) max_steps: u64,
}

impl fmt::Display for EvaluationProgress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { ended, episodes, steps, max_steps } = self;
        write!(f, "evaluating: {ended} of {episodes} episodes done, at step {steps} of at most {max_steps}")
    }
}

pub struct ProgressReporter {
    pub sender: watch::Sender<Option<EvaluationProgress>>,
    /// Whether the environment has no time limit, has ended no episode and has not been warned about.
    pub may_be_endless: bool,
}

impl ProgressReporter {
    pub fn report(&mut self, progress: EvaluationProgress) {
        self.may_be_endless &= progress.ended == 0;
        if self.may_be_endless && progress.steps >= ENDLESS_STEPS {
            self.may_be_endless = false;
            tracing::warn!(
                "the environment has no time limit, and no evaluation episode has ended after {ENDLESS_STEPS} steps. \
                 Each goes on to eval.max_steps = {}. {ENDLESS_ADVICE}",
                progress.max_steps
            );
        }
        self.sender.send_replace(Some(progress));
    }

    pub fn finish(&self) {
        self.sender.send_replace(None);
    }
}
