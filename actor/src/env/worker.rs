//! The Python process that runs Gymnasium, and the pipe to it. Its source is part of this binary.
//!
//! A message either way is a little-endian u32 length and that many bytes. A reply's first byte
//! says whether the rest is the answer or the text of an error. `python/covey_worker` has the rest.

use std::ffi::OsString;
use std::io::{self, BufReader, Read, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use covey_proto::MAX_MESSAGE_BYTES;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use tokio_util::sync::CancellationToken;

use super::EnvError;

/// The names and sources of the worker's modules, in an order in which they can be imported.
const MODULES: [(&str, &str); 7] = [
    ("covey_worker", include_str!("../../../python/covey_worker/__init__.py")),
    ("covey_worker.pipe", include_str!("../../../python/covey_worker/pipe.py")),
    ("covey_worker.make", include_str!("../../../python/covey_worker/make.py")),
    ("covey_worker.spaces", include_str!("../../../python/covey_worker/spaces.py")),
    ("covey_worker.goals", include_str!("../../../python/covey_worker/goals.py")),
    ("covey_worker.video", include_str!("../../../python/covey_worker/video.py")),
    ("covey_worker.serve", include_str!("../../../python/covey_worker/serve.py")),
];

/// This Python runs the first module, which puts the others within reach of `import`.
const BOOTSTRAP: &str = "import json, sys; sources = json.loads(sys.stdin.buffer.readline()); \
                         exec(sources['covey_worker']); start(sources)";

/// A reply starts with one of these, or with another byte if the environment has failed.
const REPLY_ANSWER: u8 = 0;
const REPLY_BAD_SETTING: u8 = 2;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long a worker gets to close its environments, or to finish dying.
const GRACE_PERIOD: Duration = Duration::from_secs(2);

pub struct Worker {
    env: String,
    child: Child,
    /// A thread does the blocking I/O, so that a wait can time out. This is `None` once the thread must end.
    requests: Option<Sender<Vec<u8>>>,
    replies: Receiver<io::Result<Vec<u8>>>,
    stop: CancellationToken,
}

impl Worker {
    pub fn start(env: &str, stop: &CancellationToken) -> Result<Self, EnvError> {
        let python =
            std::env::var_os("COVEY_PYTHON").filter(|path| !path.is_empty()).unwrap_or(OsString::from("python3"));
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
        let mut child =
            command.args(["-c", BOOTSTRAP]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().map_err(cannot_run)?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).expect("both were asked for");
        let (requests, request_receiver) = bounded(1);
        let (reply_sender, replies) = bounded(1);
        let worker = Self { env: env.to_owned(), child, requests: Some(requests), replies, stop: stop.clone() };
        let run_relay = move || {
            if let Err(error) = relay(input, output, &request_receiver, &reply_sender) {
                // The worker may have been dropped already.
                let _ = reply_sender.send(Err(error));
            }
        };
        std::thread::Builder::new().name("python-pipe".into()).spawn(run_relay).map_err(cannot_run)?;
        Ok(worker)
    }

    /// Sends a request and waits up to `timeout` for the answer. `operation` names it in errors.
    pub fn call(&mut self, operation: &str, request: Vec<u8>, timeout: Duration) -> Result<Vec<u8>, EnvError> {
        if let Some(requests) = &self.requests {
            // If the thread has ended, its last reply says why.
            let _ = requests.send(request);
        }
        let deadline = Instant::now() + timeout;
        let cause = loop {
            match self.replies.recv_timeout(POLL_INTERVAL) {
                Ok(Ok(reply)) => return self.parse_reply(reply),
                Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => break error.to_string(),
                Ok(Err(_)) | Err(RecvTimeoutError::Disconnected) => {
                    break format!("its Python process died in {operation} ({})", self.shut_down());
                }
                Err(RecvTimeoutError::Timeout) if self.stop.is_cancelled() => break format!("stopped in {operation}"),
                Err(RecvTimeoutError::Timeout) if Instant::now() >= deadline => {
                    let seconds = timeout.as_secs_f64();
                    break format!(
                        "it hangs: {operation} gave no answer in {seconds} s. If it is only slow, raise env_timeout_seconds"
                    );
                }
                Err(RecvTimeoutError::Timeout) => {}
            }
        };
        let _ = self.child.kill();
        Err(EnvError::failed(&self.env, cause))
    }

    fn parse_reply(&self, mut reply: Vec<u8>) -> Result<Vec<u8>, EnvError> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).replace(|c: char| c.is_control() && c != '\n', " ");
        match reply.split_first() {
            Some((&REPLY_ANSWER, _)) => Ok(reply.split_off(1)),
            Some((&REPLY_BAD_SETTING, cause)) => Err(EnvError::bad_setting(&self.env, text(cause))),
            other => Err(EnvError::failed(&self.env, text(other.map_or(&[], |(_, cause)| cause)))),
        }
    }

    /// Closes the pipe, which tells the worker to leave, and makes sure that it does. Returns its exit status.
    fn shut_down(&mut self) -> String {
        self.requests = None;
        let deadline = Instant::now() + GRACE_PERIOD;
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = self.child.kill();
        self.child.wait().map_or_else(|error| error.to_string(), |status| status.to_string())
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.shut_down();
    }
}

/// Sends the worker its sources, and then carries each request to it and each reply back.
fn relay(
    mut input: ChildStdin,
    output: ChildStdout,
    requests: &Receiver<Vec<u8>>,
    replies: &Sender<io::Result<Vec<u8>>>,
) -> io::Result<()> {
    let sources: serde_json::Map<_, _> =
        MODULES.iter().map(|&(name, source)| (name.to_owned(), source.into())).collect();
    input.write_all(format!("{}\n", serde_json::Value::Object(sources)).as_bytes())?;
    let mut output = BufReader::new(output);
    skip_to_greeting(&mut output)?;
    for request in requests {
        input.write_all(&[&(request.len() as u32).to_le_bytes()[..], &request].concat())?;
        let mut length = [0; 4];
        output.read_exact(&mut length)?;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_MESSAGE_BYTES {
            let problem = format!(
                "one batch of observations is {length} bytes, over the limit of {MAX_MESSAGE_BYTES}; step fewer at once"
            );
            return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
        }
        let mut reply = vec![0; length];
        output.read_exact(&mut reply)?;
        if replies.send(Ok(reply)).is_err() {
            break;
        }
    }
    Ok(())
}

/// Passes over anything that a wrapper script or a site hook printed before the worker began.
fn skip_to_greeting(output: &mut impl io::BufRead) -> io::Result<()> {
    let mut line = Vec::new();
    while line != b"covey worker\n" {
        line.clear();
        if output.read_until(b'\n', &mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(())
}
