//! A Python process that runs Gymnasium. Its source is part of this binary.
//!
//! A reply's first byte says whether the rest is the answer or the text of an error. `python/covey_worker` has the rest.

use std::io;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crossbeam_channel::RecvTimeoutError;
use tokio_util::sync::CancellationToken;

use super::pipe::Pipe;
use super::{EnvError, python};
use crate::settings::ActingSettings;

macro_rules! modules {
    ($($name:literal),+) => {
        &[
            ("covey_worker", include_str!("../../../python/covey_worker/__init__.py")),
            $((concat!("covey_worker.", $name), include_str!(concat!("../../../python/covey_worker/", $name, ".py")))),+
        ]
    };
}

/// The names and sources of the worker's modules, in an order in which they can be imported.
const MODULES: &[(&str, &str)] = modules![
    "errors", "pipe", "lifetime", "naming", "wrapping", "make", "arrays", "actions", "masks", "spaces", "info",
    "replies", "goals", "video", "copies", "vector", "game", "serve"
];

/// This Python runs the first module, which puts the others within reach of `import`.
const BOOTSTRAP: &str = "import json, sys; sources = json.loads(sys.stdin.buffer.readline()); \
                         exec(sources['covey_worker']); start(sources)";

/// A reply starts with one of these, or with another byte if the environment has failed.
const REPLY_ANSWER: u8 = 0;
const REPLY_BAD_SETTING: u8 = 2;
const REPLY_CLOSED_ONE: u8 = 3;
const REPLY_CLOSED_ALL: u8 = 4;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long a worker gets to exit once its environments are closed, or to finish dying.
const GRACE_PERIOD: Duration = Duration::from_secs(2);
/// However short the time for a step, each copy gets this long to close.
const MIN_CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Worker {
    env: String,
    child: Child,
    pipe: Pipe,
    close_timeout: Duration,
    stop: CancellationToken,
}

impl Worker {
    pub fn start(settings: &ActingSettings, stop: &CancellationToken) -> Result<Self, EnvError> {
        let env = settings.env_label();
        let python = python::interpreter();
        let cannot_run = |error: io::Error| {
            let remedy = "Install Python and Gymnasium (on Debian or Ubuntu: apt install python3 python3-venv && \
                          python3 -m venv .venv && .venv/bin/pip install gymnasium) and set COVEY_PYTHON to that Python";
            EnvError::failed(
                env,
                format!("it is not built in, and Python cannot be run as {python:?}: {error}. {remedy}"),
            )
        };
        let mut command = Command::new(&python);
        command.env_remove("COVEY_TOKEN").env_remove("COVEY_WRITER_TOKEN");
        // The order of a set of strings depends on this seed.
        if settings.lockstep && std::env::var_os("PYTHONHASHSEED").is_none() {
            command.env("PYTHONHASHSEED", "0");
        }
        let mut child =
            command.args(["-c", BOOTSTRAP]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().map_err(cannot_run)?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).expect("both were asked for");
        let sources: serde_json::Map<_, _> =
            MODULES.iter().map(|&(name, source)| (name.to_owned(), source.into())).collect();
        let pipe = Pipe::new(input, output, format!("{}\n", serde_json::Value::Object(sources))).map_err(|error| {
            // It has made no environment yet.
            let _ = child.kill().and_then(|()| child.wait());
            cannot_run(error)
        })?;
        let close_timeout = settings.env_timeout().max(MIN_CLOSE_TIMEOUT);
        Ok(Self { env: env.to_owned(), child, pipe, close_timeout, stop: stop.clone() })
    }

    /// Sends a request. [`Self::receive`] must follow before the next.
    pub fn send(&mut self, request: Vec<u8>) {
        self.pipe.send(request);
    }

    /// Waits up to `timeout` for the answer. `operation` names the request in errors.
    pub fn receive(&mut self, operation: &str, timeout: Duration) -> Result<Vec<u8>, EnvError> {
        let cause = match self.next_reply(timeout, true) {
            Ok(reply) => return self.parse_reply(reply),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => error.to_string(),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => format!("stopped in {operation}"),
            Err(error) if error.kind() == io::ErrorKind::TimedOut => format!(
                "it hangs: {operation} gave no answer in {} s. If it is only slow, raise env_timeout_seconds",
                timeout.as_secs_f64()
            ),
            Err(_) => format!("its Python process died in {operation} ({})", self.reap(GRACE_PERIOD)),
        };
        self.hang_up();
        Err(EnvError::failed(&self.env, cause))
    }

    /// Closes the pipe, which tells the worker to close its environments and leave. Dropping it waits for that.
    pub fn hang_up(&mut self) {
        self.pipe.hang_up();
    }

    fn next_reply(&mut self, timeout: Duration, heeds_stop: bool) -> io::Result<Vec<u8>> {
        let deadline = Instant::now() + timeout;
        let mut has_exited = false;
        loop {
            match self.pipe.receive(POLL_INTERVAL) {
                Ok(reply) => return reply,
                Err(RecvTimeoutError::Timeout) if !has_exited => {}
                Err(_) => return Err(io::ErrorKind::UnexpectedEof.into()),
            }
            if heeds_stop && self.stop.is_cancelled() {
                return Err(io::ErrorKind::Interrupted.into());
            }
            if Instant::now() >= deadline {
                return Err(io::ErrorKind::TimedOut.into());
            }
            // A process that the environment has forked can keep the pipe open after the worker's death.
            has_exited = !matches!(self.child.try_wait(), Ok(None));
        }
    }

    fn parse_reply(&self, mut reply: Vec<u8>) -> Result<Vec<u8>, EnvError> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).replace(|c: char| c.is_control() && c != '\n', " ");
        match reply.split_first() {
            Some((&REPLY_ANSWER, _)) => Ok(reply.split_off(1)),
            Some((&REPLY_BAD_SETTING, cause)) => Err(EnvError::bad_setting(&self.env, text(cause))),
            other => Err(EnvError::failed(&self.env, text(other.map_or(&[], |(_, cause)| cause)))),
        }
    }

    /// Gives each copy its time to close, and says what went wrong if one did not.
    fn wait_until_closed(&mut self) -> Result<(), String> {
        let mut closed = 0;
        loop {
            match self.next_reply(self.close_timeout, false).as_deref() {
                Ok([REPLY_CLOSED_ALL]) => return Ok(()),
                Ok([REPLY_CLOSED_ONE]) => closed += 1,
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                    return Err(format!(
                        "its Python process was killed, because a copy took over {} s to close ({closed} had closed). \
                         If it is only slow, raise env_timeout_seconds",
                        self.close_timeout.as_secs_f64()
                    ));
                }
                Err(_) => return Err("its Python process ended before it had closed every copy".into()),
            }
        }
    }

    /// Kills the worker unless it exits within `patience`. Returns its exit status.
    fn reap(&mut self, patience: Duration) -> String {
        let deadline = Instant::now() + patience;
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = self.child.kill();
        self.child.wait().map_or_else(|error| error.to_string(), |status| status.to_string())
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.hang_up();
        let outcome = self.wait_until_closed();
        if let Err(problem) = &outcome {
            tracing::warn!("environment {:?}: {problem}. What it started may still be running", self.env);
        }
        self.reap(if outcome.is_ok() { GRACE_PERIOD } else { Duration::ZERO });
    }
}
