//! Who may call a server, and what a client shows to be let in.

use std::fmt;

use subtle::ConstantTimeEq;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{ClientTlsConfig, ServerTlsConfig};
use tonic::{Request, Status};

use crate::{Invalid, require};

/// All that the writers' token opens: writing experience, and reading the policy.
const WRITER_CALLS: [&str; 8] = [
    "/covey.v1.Replay/Write",
    "/covey.v1.Replay/GetStats",
    "/covey.v1.Learner/Join",
    "/covey.v1.Learner/Pace",
    "/covey.v1.Learner/WatchParameters",
    "/covey.v1.Learner/Write",
    "/covey.v1.Policy/GetSchema",
    "/covey.v1.Policy/Act",
];

/// A bearer token, held as its `authorization` header. Nothing can print it.
#[derive(Clone)]
pub struct Token(AsciiMetadataValue);

impl Token {
    /// Space around the token, such as a file's last newline, is not part of it.
    pub fn new(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        require!(!text.is_empty(), "the token is empty");
        let problem = "a token must be one word of printable ASCII";
        require!(text.bytes().all(|byte| byte.is_ascii_graphic()), "{problem}");
        let mut header: AsciiMetadataValue = format!("Bearer {text}").parse().map_err(|_| Invalid(problem.into()))?;
        header.set_sensitive(true);
        Ok(Self(header))
    }

    /// Compares in constant time.
    fn matches(&self, header: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(header).into()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// What a server asks of its callers. The default asks nothing.
#[derive(Clone, Default)]
pub struct Admission {
    pub token: Option<Token>,
    /// The writers' token counts only if there is a `token` too.
    pub writer_token: Option<Token>,
    pub tls: Option<ServerTlsConfig>,
}

impl Admission {
    pub(super) fn check(&self, path: &str, authorization: &[u8]) -> Result<(), Status> {
        let Some(token) = &self.token else { return Ok(()) };
        // Orchestrators' probes cannot carry a token.
        if path == "/grpc.health.v1.Health/Check" {
            return Ok(());
        }
        let has_token = token.matches(authorization);
        let has_writer_token = self.writer_token.as_ref().is_some_and(|token| token.matches(authorization));
        let is_open_to_writers = WRITER_CALLS.contains(&path) || path.starts_with("/grpc.");
        if has_token || (has_writer_token && is_open_to_writers) {
            Ok(())
        } else if has_writer_token {
            Err(Status::permission_denied("the writers' token may only write experience and read the policy"))
        } else {
            Err(Status::unauthenticated("the token is missing or wrong; give it with --token-file or COVEY_TOKEN"))
        }
    }
}

/// What a client shows. The default shows nothing, in plain text.
#[derive(Clone, Default)]
pub struct Credentials {
    pub token: Option<Token>,
    pub tls: Option<ClientTlsConfig>,
}

/// Adds the token to each call.
#[derive(Clone)]
pub struct Bearer(pub(super) Option<Token>);

impl tonic::service::Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(Token(header)) = &self.0 {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}

#[cfg(test)]
mod tests {
    use tonic::Code::{Ok as Allowed, PermissionDenied, Unauthenticated};

    use super::*;

    #[test]
    fn each_token_opens_its_own_calls() {
        let admission =
            Admission { token: Token::new("all\r\n").ok(), writer_token: Token::new("write").ok(), tls: None };
        let cases = [
            ("Bearer all", "/covey.v1.Replay/DropTable", Allowed),
            ("Bearer write", "/covey.v1.Replay/Write", Allowed),
            ("Bearer write", "/covey.v1.Policy/Act", Allowed),
            ("Bearer write", "/covey.v1.Replay/Sample", PermissionDenied),
            ("Bearer write", "/covey.v1.Replay/Read", PermissionDenied),
            ("Bearer write", "/covey.v1.Replay/UpdatePriorities", PermissionDenied),
            ("Bearer write", "/covey.v1.Replay/DropTable", PermissionDenied),
            ("Bearer al", "/covey.v1.Replay/Write", Unauthenticated),
            ("", "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", Unauthenticated),
            ("", "/grpc.health.v1.Health/Check", Allowed),
        ];
        for (header, path, code) in cases {
            assert_eq!(
                admission.check(path, header.as_bytes()).map_or_else(|status| status.code(), |()| Allowed),
                code,
                "{header} {path}"
            );
        }
    }
}
