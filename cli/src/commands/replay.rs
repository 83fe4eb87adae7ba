//! `covey replay`.

use std::sync::Arc;

use clap::Args;
use covey_replay::ReplayService;
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;

#[derive(Args)]
pub struct Options {
    /// Where the learner and actors reach this shard
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7071")]
    listen: String,
}

/// Serves until it is stopped: a shard outlives the runs that use it.
pub async fn run(options: Options, stop: CancellationToken) -> Result<(), Failure> {
    let listener = super::listen("replay shard", &options.listen).await?;
    let serving = Arc::<ReplayService>::default().serve(listener);
    stop.run_until_cancelled(serving)
        .await
        .unwrap_or(Ok(()))
        .map_err(|error| Failure::other(format!("the shard stopped serving: {error}")))
}
