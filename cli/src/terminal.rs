//! Results go to standard output. Logs and the progress bar share standard error.

use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;

use clap::ValueEnum;
use indicatif::{MultiProgress, ProgressDrawTarget};
use tracing_subscriber::EnvFilter;

use crate::failure::Failure;

/// The progress bars, which are drawn only if standard error is a terminal.
pub static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    // An empty variable is one that is not set.
    #[value(alias = "")]
    Text,
    Json,
}

/// `COVEY_LOG` takes a level, or a filter such as `covey_replay=debug`.
pub fn start_logging(default_filter: &str, format: LogFormat) {
    let filter = EnvFilter::try_from_env("COVEY_LOG").unwrap_or_else(|_| EnvFilter::new(default_filter));
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .with_writer(|| AboveBars)
        .log_internal_errors(false);
    if format == LogFormat::Json {
        BARS.set_draw_target(ProgressDrawTarget::hidden());
        logs.json().flatten_event(true).init();
    } else if io::stderr().is_terminal() {
        logs.without_time().with_ansi(std::env::var_os("NO_COLOR").is_none()).init();
    } else {
        logs.with_ansi(false).init();
    }
}

/// A writer to standard error that hides the progress bars while it writes.
struct AboveBars;

impl Write for AboveBars {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        BARS.suspend(|| io::stderr().write_all(bytes))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

/// Prints a result. A reader that has seen enough, such as `head`, is no failure.
pub fn print(text: impl std::fmt::Display) -> Result<(), Failure> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::other(format!("cannot print the result: {error}")))
        }
        _ => Ok(()),
    }
}
