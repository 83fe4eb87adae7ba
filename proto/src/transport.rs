//! How covey's processes reach each other: addresses, connections and retries.

mod access;
pub(crate) mod codec;
mod open_files;
mod pages;
mod proxy;
mod server;

use std::error::Error;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Endpoint;
use tonic::{Code, Status};

pub use access::{Admission, Bearer, Credentials, Token};
pub use open_files::MAX_CONNECTIONS;
pub use pages::{Page, Pages};
use proxy::ProxyAware;
pub use server::{ServeError, serve};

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

pub type Connection = InterceptedService<ProxyAware, Bearer>;

/// A connection to `HOST:PORT`. It is made on first use and again after a failure, looking the
/// host's name up each time.
pub fn connection(address: &str, credentials: &Credentials) -> Result<Connection, Invalid> {
    let problem = format!("{address:?} is not an address; write HOST:PORT, such as 127.0.0.1:7070");
    let (host, port) = address.rsplit_once(':').unwrap_or_default();
    require!(!host.is_empty() && !host.contains(['/', '@']) && port.parse::<u16>().is_ok(), "{problem}");
    let scheme = if credentials.tls.is_some() { "https" } else { "http" };
    let mut endpoint = Endpoint::from_shared(format!("{scheme}://{address}")).map_err(|_| Invalid(problem))?;
    if let Some(tls) = &credentials.tls {
        endpoint = endpoint
            .tls_config(tls.clone().timeout(CONNECT_TIMEOUT))
            .map_err(|error| Invalid(format!("cannot set up TLS: {}", root_cause(&error))))?;
    }
    let channel = endpoint
        .user_agent(concat!("covey/", env!("CARGO_PKG_VERSION")))
        .expect("a version is plain ASCII")
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(KEEPALIVE)
        .keep_alive_timeout(KEEPALIVE)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(2 * WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .connect_lazy();
    Ok(InterceptedService::new(ProxyAware(channel), Bearer(credentials.token.clone())))
}

/// Whether the failure lies with the connection, so that the same call may yet succeed.
pub fn is_transient(status: &Status) -> bool {
    // A status that the peer sent has no source; one made from a broken connection does.
    matches!(status.code(), Code::Unavailable | Code::DeadlineExceeded | Code::Cancelled) || status.source().is_some()
}

/// The root cause of a failed call, with the peer's control characters replaced.
pub fn cause(status: &Status) -> String {
    printable(&status.source().map_or_else(|| status.message().to_owned(), root_cause))
}

/// The message of the last error in a chain of sources.
pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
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
    let mut backoff = Duration::from_millis(20);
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
        // The jitter keeps actors that lost a peer together from coming back together.
        let jitter = RandomState::new().hash_one(()) as f64 / u64::MAX as f64;
        sleep(backoff.mul_f64(0.5 + jitter)).await;
        backoff = (backoff * 2).min(Duration::from_millis(500));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_address_needs_a_host_and_a_port() {
        for address in ["localhost", ":7070", "localhost:port", "http://localhost:7070", "local host:1", ""] {
            assert!(connection(address, &Credentials::default()).err().unwrap().0.contains("HOST:PORT"), "{address}");
        }
        for address in ["localhost:7070", "127.0.0.1:1", "[::1]:7070"] {
            assert!(connection(address, &Credentials::default()).is_ok(), "{address}");
        }
    }

    #[tokio::test]
    async fn only_transient_failures_are_retried() {
        let mut replies = vec![Err(Status::invalid_argument("bad")), Err::<(), _>(Status::unavailable("down"))];
        let outcome = retry("a peer", Duration::from_secs(60), || std::future::ready(replies.pop().unwrap())).await;
        assert_eq!(outcome.unwrap_err().code(), Code::InvalidArgument);
    }
}
