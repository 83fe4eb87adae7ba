//! Read-only HTTP on a gRPC server's port, under the same tokens and TLS.

use std::net::IpAddr;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use tonic::Code;
use tonic::body::Body;
use tonic::codegen::http::uri::Authority;
use tonic::codegen::http::{HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version, header};

use super::Admission;

const SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; \
                               img-src data:; frame-ancestors 'none'";

pub struct Page {
    pub content_type: &'static str,
    pub text: String,
}

type Find = dyn Fn(&str) -> Option<Page> + Send + Sync;

/// The page at each path. By default there is none.
#[derive(Clone, Default)]
pub struct Pages(Option<Arc<Find>>);

impl Pages {
    /// `find` gives the page at a path, and may block.
    pub fn new(find: impl Fn(&str) -> Option<Page> + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(find)))
    }

    pub(super) async fn answer(self, path: String) -> Response<Body> {
        match tokio::task::spawn_blocking(move || self.0?(&path)).await {
            Ok(Some(page)) => respond(StatusCode::OK, page),
            Ok(None) => refuse(StatusCode::NOT_FOUND, "there is no such page here"),
            Err(_) => refuse(StatusCode::INTERNAL_SERVER_ERROR, "the page could not be made"),
        }
    }
}

/// Whether a request is a gRPC call. No web page can make a browser send this content type to another site unasked.
pub(super) fn is_grpc(request: &Request<Body>) -> bool {
    request.version() == Version::HTTP_2 && header_of(request, header::CONTENT_TYPE).starts_with("application/grpc")
}

/// The answer to a request that may not see any page.
pub(super) fn refusal(request: &Request<Body>, admission: &Admission, is_on_loopback: bool) -> Option<Response<Body>> {
    let with_header = |mut response: Response<Body>, name, value| {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        Some(response)
    };
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        let response = refuse(StatusCode::METHOD_NOT_ALLOWED, "these pages are read-only, and gRPC needs HTTP/2");
        return with_header(response, header::ALLOW, "GET, HEAD");
    }
    // Any web site can point a name of its own at loopback, and then read what answers there.
    if is_on_loopback && admission.token.is_none() && !is_addressed_directly(request) {
        return Some(refuse(StatusCode::FORBIDDEN, "without a token, this answers only to localhost or an IP address"));
    }
    let status = admission.check("/", &as_bearer(header_of(request, header::AUTHORIZATION))).err()?;
    if status.code() == Code::PermissionDenied {
        return Some(refuse(StatusCode::FORBIDDEN, status.message()));
    }
    let response =
        refuse(StatusCode::UNAUTHORIZED, "give the token as the password, with any name, or as a bearer token");
    with_header(response, header::WWW_AUTHENTICATE, "Basic realm=\"covey\"")
}

fn header_of(request: &Request<Body>, name: HeaderName) -> &str {
    request.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

fn is_addressed_directly(request: &Request<Body>) -> bool {
    let authority = request.uri().authority().cloned().or_else(|| header_of(request, header::HOST).parse().ok());
    authority.as_ref().map(Authority::host).is_none_or(|host| {
        host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

/// A browser can only ask for a name and a password, so the password counts as the token.
fn as_bearer(authorization: &str) -> Vec<u8> {
    let password = || {
        let pair = BASE64_STANDARD.decode(authorization.strip_prefix("Basic ")?).ok()?;
        Some([b"Bearer ", pair.splitn(2, |&byte| byte == b':').nth(1)?].concat())
    };
    password().unwrap_or_else(|| authorization.into())
}

pub(super) fn refuse(status: StatusCode, reason: &str) -> Response<Body> {
    respond(status, Page { content_type: "text/plain; charset=utf-8", text: format!("{reason}\n") })
}

fn respond(status: StatusCode, Page { content_type, text }: Page) -> Response<Body> {
    let mut response = Response::new(Body::new(text));
    *response.status_mut() = status;
    for (name, value) in [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
