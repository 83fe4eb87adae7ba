//! Ctrl-C and SIGTERM. The first asks for an orderly stop, and a second ends the process at once.

use tokio_util::sync::CancellationToken;

use crate::failure::Failure;

pub struct Signals {
    stop: CancellationToken,
    /// The exit status of a process that a signal stops before its work is done.
    stop_status: u8,
}

impl Signals {
    pub fn new(stop_status: u8) -> Self {
        Self { stop: CancellationToken::new(), stop_status }
    }

    /// From now on, a signal cancels the result. Before, it ends the process as the system would.
    pub fn listen(&self) -> Result<CancellationToken, Failure> {
        #[cfg(unix)]
        let mut terminate =
            tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate()).map_err(Failure::other)?;
        #[cfg(windows)]
        let mut terminate = tokio::signal::windows::ctrl_close().map_err(Failure::other)?;
        let stop = self.stop.clone();
        let stop_status = self.stop_status;
        tokio::spawn(async move {
            for _ in 0..2 {
                tokio::select! {
                    _ = tokio::signal::ctrl_c() => {}
                    _ = terminate.recv() => {}
                }
                stop.cancel();
            }
            std::process::exit(stop_status.into());
        });
        Ok(self.stop.child_token())
    }

    pub fn exit_status(&self, failure: &Failure) -> u8 {
        if failure.is_bad_usage() {
            2
        } else if self.stop.is_cancelled() {
            self.stop_status
        } else {
            1
        }
    }
}
