//! How a command fails: a message, and the exit status that tells scripts whether to try again.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use covey_actor::{ActorError, EnvError};
use covey_learner::LearnerError;
use covey_proto::Invalid;

use crate::terminal::LogFormat;

#[derive(Debug)]
pub struct Failure {
    message: String,
    is_bad_usage: bool,
}

impl Failure {
    /// A failure that will repeat until the arguments or settings change. Its exit status is 2.
    pub fn usage(message: impl Display) -> Self {
        Self { message: message.to_string(), is_bad_usage: true }
    }

    /// A failure that another try may not meet. Its exit status is 1.
    pub fn other(message: impl Display) -> Self {
        Self { message: message.to_string(), is_bad_usage: false }
    }

    pub fn is_bad_usage(&self) -> bool {
        self.is_bad_usage
    }

    /// Puts `context` before the message.
    pub fn with_context(self, context: impl Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }

    pub fn report(&self, format: LogFormat, status: u8) -> ExitCode {
        match format {
            LogFormat::Text => {
                // If standard error is closed, there is nowhere left to say so.
                let _ = writeln!(std::io::stderr(), "error: {self}");
            }
            LogFormat::Json => tracing::error!(status, "{self}"),
        }
        ExitCode::from(status)
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message.replace(|c: char| c.is_control() && c != '\n', " "))
    }
}

impl From<Invalid> for Failure {
    fn from(error: Invalid) -> Self {
        Self::usage(error)
    }
}

impl From<EnvError> for Failure {
    fn from(error: EnvError) -> Self {
        Self { is_bad_usage: error.is_bad_setting, message: error.to_string() }
    }
}

impl From<LearnerError> for Failure {
    fn from(error: LearnerError) -> Self {
        Self { is_bad_usage: error.is_bad_setting(), message: error.to_string() }
    }
}

impl From<ActorError> for Failure {
    fn from(error: ActorError) -> Self {
        match error {
            ActorError::Env(error) => error.into(),
            other => Self::other(other),
        }
    }
}
