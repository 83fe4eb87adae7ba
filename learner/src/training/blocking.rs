//! Running blocking work off the async runtime's threads.

use crate::error::LearnerError;

pub async fn on_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, LearnerError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| LearnerError::Internal(error.to_string()))
}
