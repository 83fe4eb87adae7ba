//! Serving a covey service, with health, reflection and pages beside it and the guards in front.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Once};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response, StatusCode, header};
use tonic::codegen::tokio_stream::StreamExt;
use tonic::codegen::{BoxFuture, Service};
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::{Connected, TcpIncoming};

use super::open_files::connection_limit;
use super::{Admission, FRAME_BYTES, KEEPALIVE, MAX_CONNECTIONS, Pages, WINDOW_BYTES, pages};

/// Clients hold back any more streams until one ends.
const MAX_STREAMS_PER_CONNECTION: u32 = 128;
/// Each actor that waits for its turn has one call in progress.
const MAX_CALLS_IN_PROGRESS: usize = 8192;
/// Each page takes a thread, of which training needs some too.
const MAX_PAGES_IN_PROGRESS: usize = 32;

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

pub type ServeError = Box<dyn std::error::Error + Send + Sync>;

/// Answers calls to `routes`, which hold the services `names`, until the future is dropped.
pub async fn serve(
    names: &[&str],
    routes: Routes,
    pages: Pages,
    listener: TcpListener,
    admission: Admission,
) -> Result<(), ServeError> {
    let (health, health_service) = tonic_health::server::health_reporter();
    for name in names {
        health.set_service_status(name, tonic_health::ServingStatus::Serving).await;
    }
    let reflection = || {
        let mut builder = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
        for name in names {
            builder = builder.with_service_name(*name);
        }
        builder.with_service_name("grpc.health.v1.Health")
    };
    let routes = routes
        .add_service(health_service)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);

    let mut server = Server::builder()
        .accept_http1(true)
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE))
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(2 * WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION);
    if let Some(tls) = &admission.tls {
        server = server.tls_config(tls.clone().timeout(KEEPALIVE))?;
    }
    let is_on_loopback = listener.local_addr()?.ip().is_loopback();
    let max_connections = connection_limit();
    let connection_permits = Arc::new(Semaphore::new(max_connections));
    let first_refusal = Once::new();
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true)).filter_map(move |accepted| match accepted {
        Ok(socket) => {
            let Ok(permit) = connection_permits.clone().try_acquire_owned() else {
                first_refusal.call_once(|| warn_of_refusals(max_connections));
                return None;
            };
            Some(Ok(CountedSocket { socket, _permit: permit }))
        }
        Err(error) => Some(Err(error)),
    });
    let guarded = Guarded {
        routes: routes.prepare(),
        admission: Arc::new(admission),
        call_permits: Arc::new(Semaphore::new(MAX_CALLS_IN_PROGRESS)),
        pages,
        page_permits: Arc::new(Semaphore::new(MAX_PAGES_IN_PROGRESS)),
        is_on_loopback,
    };
    Ok(server.serve_with_incoming(guarded, incoming).await?)
}

fn warn_of_refusals(max_connections: usize) {
    let remedy = if max_connections < MAX_CONNECTIONS { "; raise the limit on open files (ulimit -n)" } else { "" };
    tracing::warn!("{max_connections} connections are open, so further ones are closed{remedy}");
}

/// The routes and pages, behind a guard that turns callers away on their headers alone, before any of a message is
/// read.
#[derive(Clone)]
struct Guarded {
    routes: Routes,
    admission: Arc<Admission>,
    call_permits: Arc<Semaphore>,
    pages: Pages,
    page_permits: Arc<Semaphore>,
    is_on_loopback: bool,
}

impl Guarded {
    /// Lets a gRPC call in, if its token allows it and the server has room.
    fn admit(&self, request: &Request<Body>) -> Result<OwnedSemaphorePermit, Status> {
        let authorization = request.headers().get(header::AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
        self.admission.check(request.uri().path(), authorization)?;
        let busy = |_| Status::resource_exhausted(format!("the server has {MAX_CALLS_IN_PROGRESS} calls in progress"));
        self.call_permits.clone().try_acquire_owned().map_err(busy)
    }

    fn page(&self, request: &Request<Body>) -> impl Future<Output = Response<Body>> + use<> {
        let refusal = pages::refusal(request, &self.admission, self.is_on_loopback);
        let permit = self.page_permits.clone().try_acquire_owned();
        let answer = self.pages.clone().answer(request.uri().path().into());
        async move {
            match (refusal, permit) {
                (Some(refusal), _) => refusal,
                (None, Ok(_permit)) => answer.await,
                (None, Err(_)) => pages::refuse(StatusCode::SERVICE_UNAVAILABLE, "too many pages are being made"),
            }
        }
    }
}

impl Service<Request<Body>> for Guarded {
    type Response = Response<Body>;
    type Error = std::convert::Infallible;
    type Future = BoxFuture<Self::Response, Self::Error>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Service::<Request<Body>>::poll_ready(&mut self.routes, context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        if !pages::is_grpc(&request) {
            let page = self.page(&request);
            return Box::pin(async { Ok(page.await) });
        }
        match self.admit(&request) {
            Ok(permit) => {
                let answer = self.routes.call(request);
                Box::pin(async move {
                    let _permit = permit;
                    answer.await
                })
            }
            Err(status) => Box::pin(std::future::ready(Ok(status.into_http()))),
        }
    }
}

/// A socket that holds one of the server's connection permits for as long as it is open.
struct CountedSocket {
    socket: TcpStream,
    _permit: OwnedSemaphorePermit,
}

impl Connected for CountedSocket {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

impl AsyncRead for CountedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for CountedSocket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
