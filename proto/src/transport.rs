//! How covey's processes reach each other: addresses, connections and retries.

use std::error::Error;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Endpoint, Server};
use tonic::{Code, Status};

use crate::{Invalid, require};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A peer that answers no ping for twice this long is taken to be gone.
const KEEPALIVE: Duration = Duration::from_secs(10);
/// HTTP/2's default window of 64 KiB would stall a batch several times on its way.
const WINDOW_BYTES: u32 = 16 << 20;
const FRAME_BYTES: u32 = 1 << 20;

impl From<Invalid> for Status {
    fn from(error: Invalid) -> Self {
        Self::invalid_argument(error.0)
    }
}

/// A channel to `HOST:PORT` that connects on first use, and again after a failure.
pub fn channel(address: &str) -> Result<Channel, Invalid> {
    let problem = format!("{address:?} is not an address; write HOST:PORT, such as 127.0.0.1:7070");
    let (host, port) = address.rsplit_once(':').unwrap_or_default();
    require!(!host.is_empty() && !host.contains(['/', '@']) && port.parse::<u16>().is_ok(), "{problem}");
    let endpoint = Endpoint::from_shared(format!("http://{address}")).map_err(|_| Invalid(problem))?;
    Ok(endpoint
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(KEEPALIVE)
        .keep_alive_timeout(KEEPALIVE)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(2 * WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .connect_lazy())
}

pub fn server() -> Server {
    Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE))
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(2 * WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
}

pub fn incoming(listener: TcpListener) -> TcpIncoming {
    TcpIncoming::from(listener).with_nodelay(Some(true))
}

/// Whether the failure lies with the connection, so that the same call may yet succeed.
pub fn is_transient(status: &Status) -> bool {
    // A status that the peer sent has no source; one made from a broken connection does.
    matches!(status.code(), Code::Unavailable | Code::DeadlineExceeded | Code::Cancelled) || status.source().is_some()
}

/// The root cause of a failed call, with the peer's control characters replaced.
pub fn cause(status: &Status) -> String {
    let root = std::iter::successors(status.source(), |&error| error.source()).last();
    printable(&root.map_or_else(|| status.message().to_owned(), ToString::to_string))
}

/// A peer's text, made safe to print on one line of a terminal or a log.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// Gives a call `limit` to answer.
pub async fn within<T>(limit: Duration, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    let late = |_| Status::deadline_exceeded(format!("no answer within {} s", limit.as_secs_f64()));
    tokio::time::timeout(limit, call).await.map_err(late)?
}

/// Repeats `call` through transient failures for up to `patience`, saying whom it waits for.
pub async fn retry<T, Call>(peer: &str, patience: Duration, mut call: impl FnMut() -> Call) -> Result<T, Status>
where
    Call: Future<Output = Result<T, Status>>,
{
    let started = Instant::now();
    let mut pause = Duration::from_millis(20);
    let mut next_notice = Duration::ZERO;
    loop {
        let status = match call().await {
            Err(status) if is_transient(&status) => status,
            outcome => return outcome,
        };
        let waited = started.elapsed();
        if waited >= patience {
            let message = format!("no answer for {} s ({})", waited.as_secs(), cause(&status));
            return Err(Status::unavailable(message));
        }
        if waited >= next_notice {
            tracing::info!("waiting for {peer} ({})", cause(&status));
            next_notice = waited + Duration::from_secs(15);
        }
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(500));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_address_needs_a_host_and_a_port() {
        for address in ["localhost", ":7070", "localhost:port", "http://localhost:7070", "local host:1", ""] {
            assert!(channel(address).unwrap_err().0.contains("HOST:PORT"), "{address}");
        }
        for address in ["localhost:7070", "127.0.0.1:1", "[::1]:7070"] {
            assert!(channel(address).is_ok(), "{address}");
        }
    }

    #[tokio::test]
    async fn only_transient_failures_are_retried() {
        let mut replies = vec![Err(Status::invalid_argument("bad")), Err::<(), _>(Status::unavailable("down"))];
        let outcome = retry("a peer", Duration::from_secs(60), || std::future::ready(replies.pop().unwrap())).await;
        assert_eq!(outcome.unwrap_err().code(), Code::InvalidArgument);
    }
}
