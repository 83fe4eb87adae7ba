//! Running blocking work off the async runtime's threads.

use crate::error::LearnerError;
use crate::settings::Settings;

pub async fn on_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, LearnerError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| LearnerError::Internal(error.to_string()))
}

/// The threads that updates are computed on.
pub fn learner_pool(settings: &Settings) -> Result<rayon::ThreadPool, LearnerError> {
    rayon::ThreadPoolBuilder::new()
        .num_threads(settings.threads())
        .thread_name(|index| format!("learner-{index}"))
        .build()
        .map_err(|error| LearnerError::Internal(error.to_string()))
}
