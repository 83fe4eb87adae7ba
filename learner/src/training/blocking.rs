//! Running blocking work off the async runtime's threads.

use crate::error::LearnerError;
use crate::settings::Settings;

pub async fn on_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, LearnerError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| LearnerError::Internal(error.to_string()))
}

/// The threads that updates are computed on.
pub fn learner_pool(settings: &Settings) -> Result<rayon::ThreadPool, LearnerError> {
    // A run in lockstep draws the same numbers on every device.
    let is_lockstep = settings.is_lockstep();
    rayon::ThreadPoolBuilder::new()
        .num_threads(settings.threads())
        .thread_name(|index| format!("learner-{index}"))
        .start_handler(move |_| covey_agents::set_noise_from_host(is_lockstep))
        .build()
        .map_err(|error| LearnerError::Internal(error.to_string()))
}
