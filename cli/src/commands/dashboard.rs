//! `covey dashboard`: serving the page of a run folder.

use std::path::PathBuf;

use clap::Args;
use tokio_util::sync::CancellationToken;

use crate::access::{Keys, Serving};
use crate::failure::Failure;
use crate::stored_run::StoredRun;
use crate::web;

#[derive(Args)]
pub struct Options {
    /// A run folder. Its run may still be going on
    run: PathBuf,
    /// Where the page is [default: 127.0.0.1:7080, or a free port]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    serving: Serving,
}

pub async fn run(options: Options, stop: CancellationToken) -> Result<(), Failure> {
    let run = StoredRun::open(&options.run)?;
    let admission = options.serving.admission(&options.keys)?;
    let listener = web::bind(options.listen.as_deref(), &options.serving, &admission).await?;
    web::announce_dashboard(&listener, &admission)?;
    web::spawn_run(&run.folder, listener, admission, web::run_pages(&run, None));
    stop.cancelled().await;
    Ok(())
}
