//! The pipes to and from a Python worker. A message either way is a little-endian u32 length and that many bytes.
//!
//! Two threads do whatever I/O could block, so that a wait can time out. Waking them takes longer than a step of a light
//! environment, so the caller itself writes a small request, and reads an answer that has come whole.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{ChildStdin, ChildStdout};
use std::sync::Arc;
use std::time::Duration;

use covey_proto::MAX_MESSAGE_BYTES;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use parking_lot::Mutex;

use super::vigil::Vigil;

/// An empty pipe takes this many bytes without blocking, on every system.
const SMALL_REQUEST_BYTES: usize = 4000;

type Output = BufReader<ChildStdout>;

pub struct Pipe {
    /// The way to the writing thread, and the pipe itself. It is `None` once that is closed.
    input: Option<(Sender<Vec<u8>>, Arc<ChildStdin>)>,
    output: Arc<Mutex<Output>>,
    /// Each order has the reading thread put one message in `replies`.
    read_orders: Sender<()>,
    replies: Receiver<io::Result<Vec<u8>>>,
    is_read_ordered: bool,
    /// Whether the worker has answered, and so read, all that it was sent.
    is_input_empty: bool,
    vigil: Vigil,
}

impl Pipe {
    /// Sends the worker its `preamble`, which is no message.
    pub fn new(input: ChildStdin, output: ChildStdout, preamble: String) -> io::Result<Self> {
        let input = Arc::new(input);
        let output = Arc::new(Mutex::new(BufReader::new(output)));
        let (requests, request_receiver) = bounded(1);
        let (read_orders, order_receiver) = bounded(1);
        let (reply_sender, replies) = bounded(1);
        let (greeting_sender, greeting) = bounded(1);
        let mut pipe = Self {
            input: Some((requests, input.clone())),
            output: output.clone(),
            read_orders,
            replies,
            is_read_ordered: false,
            is_input_empty: false,
            vigil: Vigil::default(),
        };
        pipe.order_read();

        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        // If writing fails, the worker has died, which the reader reports.
        thread("python-input").spawn(move || write_requests(&input, &preamble, &greeting, &request_receiver))?;
        thread("python-output")
            .spawn(move || read_replies(&output, greeting_sender, &order_receiver, &reply_sender))?;
        Ok(pipe)
    }

    /// If the worker has gone, [`Self::receive`] says so.
    pub fn send(&mut self, request: Vec<u8>) {
        let Some((writing_thread, input)) = &self.input else { return };
        if std::mem::take(&mut self.is_input_empty) && request.len() <= SMALL_REQUEST_BYTES {
            let _ = write_message(input, &request);
        } else {
            let _ = writing_thread.send(request);
        }
        if !(cfg!(unix) && self.vigil.is_worthwhile()) {
            self.order_read();
        }
    }

    pub fn receive(&mut self, timeout: Duration) -> Result<io::Result<Vec<u8>>, RecvTimeoutError> {
        let reply = match self.read_if_prompt() {
            Some(reply) => reply,
            None => {
                self.order_read();
                self.replies.recv_timeout(timeout)?
            }
        };
        self.is_read_ordered = false;
        self.is_input_empty = reply.is_ok();
        Ok(reply)
    }

    /// Closes the worker's input. It can still answer.
    pub fn hang_up(&mut self) {
        self.input = None;
        self.order_read();
    }

    fn order_read(&mut self) {
        if !std::mem::replace(&mut self.is_read_ordered, true) {
            // If the reading thread has ended, `replies` says so.
            let _ = self.read_orders.send(());
        }
    }

    fn read_if_prompt(&mut self) -> Option<io::Result<Vec<u8>>> {
        if self.is_read_ordered {
            return None;
        }
        let mut output = self.output.lock();
        if output.buffer().is_empty() && !self.vigil.wait_briefly(|| has_bytes(output.get_ref())) {
            return None;
        }
        let (length, body) = output.fill_buf().ok()?.split_first_chunk()?;
        let is_whole = body.len() >= u32::from_le_bytes(*length) as usize;
        is_whole.then(|| read_message(&mut output))
    }
}

/// Whether a read would not block.
#[cfg(unix)]
fn has_bytes(output: &ChildStdout) -> bool {
    rustix::io::ioctl_fionread(output).is_ok_and(|bytes| bytes > 0)
}

#[cfg(not(unix))]
fn has_bytes(_: &ChildStdout) -> bool {
    false
}

fn write_requests(
    mut input: &ChildStdin,
    preamble: &str,
    greeting: &Receiver<()>,
    requests: &Receiver<Vec<u8>>,
) -> io::Result<()> {
    input.write_all(preamble.as_bytes())?;
    // Python's buffer for the preamble would swallow a request that came before the worker has the pipe.
    let _ = greeting.recv();
    requests.iter().try_for_each(|request| write_message(input, &request))
}

fn write_message(mut input: &ChildStdin, message: &[u8]) -> io::Result<()> {
    input.write_all(&[&(message.len() as u32).to_le_bytes()[..], message].concat())
}

/// Drops `greeting` once the worker has taken over the pipe.
fn read_replies(
    output: &Mutex<Output>,
    greeting: Sender<()>,
    orders: &Receiver<()>,
    replies: &Sender<io::Result<Vec<u8>>>,
) {
    if skip_to_greeting(&mut *output.lock()).is_err() {
        return;
    }
    drop(greeting);
    for () in orders {
        let reply = read_message(&mut output.lock());
        if replies.send(reply).is_err() {
            return;
        }
    }
}

fn read_message(output: &mut Output) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    output.read_exact(&mut length)?;
    let length = u32::from_le_bytes(length) as usize;
    if length > MAX_MESSAGE_BYTES {
        io::copy(&mut output.by_ref().take(length as u64), &mut io::sink())?;
        let problem = format!(
            "one batch of observations is {length} bytes, over the limit of {MAX_MESSAGE_BYTES}; step fewer at once"
        );
        return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
    }
    let mut reply = vec![0; length];
    output.read_exact(&mut reply)?;
    Ok(reply)
}

/// Passes over anything that a wrapper script or a site hook printed before the worker began.
fn skip_to_greeting(output: &mut impl BufRead) -> io::Result<()> {
    let mut line = Vec::new();
    while line != b"covey worker\n" {
        line.clear();
        if output.read_until(b'\n', &mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(())
}
