//! Tokens and TLS, from flags, variables and files. A token is never an argument, which `ps` would show.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use clap::Args;
use covey_proto::transport::{Admission, Credentials, Token, root_cause};
use tokio::net::{TcpListener, lookup_host};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, Server, ServerTlsConfig};

use crate::failure::Failure;
use crate::run_options::decode_text;

/// What a process shows to others.
#[derive(Args)]
#[command(next_help_heading = "Access")]
pub struct Keys {
    /// A file that holds the bearer token [default: the variable COVEY_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// This process's certificate chain, in PEM. A server that has one speaks only TLS
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

/// How a process calls others.
#[derive(Args)]
#[command(next_help_heading = "Access")]
pub struct Calling {
    /// Call other processes over TLS, trusting the authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
}

/// Whom a server lets in.
#[derive(Args)]
#[command(next_help_heading = "Access")]
pub struct Serving {
    /// A second token, which may only write experience and read the policy [default: the variable COVEY_WRITER_TOKEN]
    #[arg(long, value_name = "FILE")]
    writer_token_file: Option<PathBuf>,
    /// Demand client certificates from the authorities in this PEM file
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Listen beyond loopback without a token
    #[arg(long)]
    insecure: bool,
}

/// For a process that only calls others.
#[derive(Args)]
pub struct Client {
    #[command(flatten)]
    pub keys: Keys,
    #[command(flatten)]
    calling: Calling,
}

impl Client {
    pub fn credentials(&self) -> Result<Credentials, Failure> {
        self.calling.credentials(&self.keys)
    }
}

impl Keys {
    fn token(&self) -> Result<Option<Token>, Failure> {
        read_token(self.token_file.as_deref(), "COVEY_TOKEN")
    }

    fn identity(&self) -> Result<Option<Identity>, Failure> {
        let (Some(chain), Some(key)) = (&self.tls_cert, &self.tls_key) else { return Ok(None) };
        Ok(Some(Identity::from_pem(read_pem(chain)?, read_pem(key)?)))
    }
}

impl Calling {
    pub fn credentials(&self, keys: &Keys) -> Result<Credentials, Failure> {
        let mut tls = None;
        if let Some(path) = &self.tls_ca {
            tls = Some(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read_pem(path)?)));
        }
        if let Some(identity) = keys.identity()? {
            tls = tls.map(|tls| tls.identity(identity));
        }
        let token = keys.token()?.or(read_token(None, "COVEY_WRITER_TOKEN")?);
        Ok(Credentials { token, tls })
    }
}

impl Serving {
    pub fn admission(&self, keys: &Keys) -> Result<Admission, Failure> {
        let token = keys.token()?;
        let writer_token = self.writer_token()?;
        if token.is_none() && writer_token.is_some() {
            return Err(Failure::usage(
                "a writers' token limits nothing unless there is a main one too; give --token-file or COVEY_TOKEN",
            ));
        }
        Ok(Admission { token, writer_token, tls: self.tls(keys)? })
    }

    /// An actor may hold only the writers' token, which then opens its own metrics.
    pub fn admission_for_metrics(&self, keys: &Keys) -> Result<Admission, Failure> {
        let token = keys.token()?;
        let writer_token = self.writer_token()?;
        Ok(Admission { token: token.or(writer_token), writer_token: None, tls: self.tls(keys)? })
    }

    fn writer_token(&self) -> Result<Option<Token>, Failure> {
        read_token(self.writer_token_file.as_deref(), "COVEY_WRITER_TOKEN")
    }

    fn tls(&self, keys: &Keys) -> Result<Option<ServerTlsConfig>, Failure> {
        let mut tls = keys.identity()?.map(|identity| ServerTlsConfig::new().identity(identity));
        if let Some(path) = &self.tls_client_ca {
            let authorities = Certificate::from_pem(read_pem(path)?);
            tls = tls.map(|tls| tls.client_ca_root(authorities));
        }
        if let Some(tls) = &tls
            && let Err(error) = Server::builder().tls_config(tls.clone())
        {
            return Err(Failure::usage(format!("cannot set up TLS with these files: {}", root_cause(&error))));
        }
        Ok(tls)
    }

    /// Binds `HOST:PORT`, or a bare port on loopback.
    pub async fn bind(&self, address: &str, admission: &Admission) -> Result<TcpListener, Failure> {
        let port = address.strip_prefix(':').unwrap_or(address).parse::<u16>();
        let address = port.map_or_else(|_| address.to_owned(), |port| format!("127.0.0.1:{port}"));
        let failed = |error: std::io::Error| match error.kind() {
            ErrorKind::InvalidInput => Failure::usage(format!("{address:?} is not an address; write HOST:PORT")),
            _ => Failure::other(format!("cannot listen on {address:?}: {error}")),
        };
        let sockets: Vec<_> = lookup_host(&address).await.map_err(failed)?.collect();
        let is_beyond_loopback = sockets.iter().any(|socket| !socket.ip().is_loopback());
        if is_beyond_loopback && admission.token.is_none() && !self.insecure {
            return Err(Failure::usage(format!(
                "anyone who can reach {address:?} could read or poison the run; give a token with --token-file or \
                 COVEY_TOKEN, or pass --insecure"
            )));
        }
        TcpListener::bind(&sockets[..]).await.map_err(failed)
    }
}

fn read_text(path: &Path) -> Result<String, Failure> {
    let bytes = std::fs::read(path).map_err(|error| Failure::usage(format!("cannot read {path:?}: {error}")))?;
    decode_text(&bytes).ok_or_else(|| Failure::usage(format!("{path:?} is not a text file")))
}

fn read_pem(path: &Path) -> Result<String, Failure> {
    let text = read_text(path)?;
    if !text.contains("-----BEGIN ") {
        return Err(Failure::usage(format!("{path:?} is not in PEM form")));
    }
    Ok(text)
}

/// The token in the file if one is given, or else in the environment variable.
fn read_token(file: Option<&Path>, variable: &str) -> Result<Option<Token>, Failure> {
    let (text, source) = match (file, std::env::var_os(variable).filter(|text| !text.is_empty())) {
        (Some(path), _) => (read_text(path)?, format!("{path:?}")),
        (None, Some(text)) => (text.to_string_lossy().into_owned(), variable.to_owned()),
        (None, None) => return Ok(None),
    };
    Token::new(&text).map(Some).map_err(|error| Failure::usage(format!("{source}: {error}")))
}
