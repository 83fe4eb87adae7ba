//! Making sense of the error pages that an HTTP proxy sends in a server's place.

use std::task::{Context, Poll};

use tonic::body::Body;
use tonic::codegen::http::{Request, Response, StatusCode};
use tonic::codegen::{BoxFuture, Service};
use tonic::transport::{Channel, Error};
use tonic::{Code, Status};

/// A channel that turns any answer but HTTP's 200 into a gRPC status. tonic would decode its page as a message.
#[derive(Clone)]
pub struct ProxyAware(pub(super) Channel);

impl Service<Request<Body>> for ProxyAware {
    type Response = Response<Body>;
    type Error = Error;
    type Future = BoxFuture<Self::Response, Error>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let answer = self.0.call(request);
        Box::pin(async {
            let response = answer.await?;
            let is_grpc = response.status() == StatusCode::OK || response.headers().contains_key("grpc-status");
            Ok(if is_grpc { response } else { status_for(response.status()).into_http() })
        })
    }
}

/// The codes are those of gRPC's "HTTP to gRPC Status Code Mapping". Only `Unavailable` is retried.
fn status_for(http: StatusCode) -> Status {
    let (code, advice) = match http.as_u16() {
        429 | 502 | 503 | 504 => (Code::Unavailable, ""),
        400 => (Code::Internal, ""),
        401 => (Code::Unauthenticated, ""),
        403 => (Code::PermissionDenied, ""),
        413 => (Code::Unknown, "; in nginx, set client_max_body_size 0"),
        // The mapping has `Unimplemented` for 404, which callers would take for another kind of covey process.
        _ => (Code::Unknown, ""),
    };
    Status::new(code, format!("a proxy or a web server answered with HTTP {http}{advice}"))
}
