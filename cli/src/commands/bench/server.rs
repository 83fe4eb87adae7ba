//! Another covey process to measure.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::failure::Failure;

/// A child process, which is killed when this is dropped.
pub struct Server {
    child: Child,
    pub address: String,
}

impl Server {
    /// Runs covey in `folder` with these words, on a free port of loopback.
    pub fn start(arguments: &str, folder: &TempDir) -> Result<Self, Failure> {
        let failed = |error| Failure::other(format!("cannot start `covey {arguments}`: {error}"));
        let mut command = Command::new(std::env::current_exe().map_err(failed)?);
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"COVEY_") {
                command.env_remove(name);
            }
        }
        command.args(arguments.split_whitespace()).args(["--listen", "127.0.0.1:0"]).current_dir(folder);
        let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().map_err(failed)?;
        let first_line =
            child.stderr.take().and_then(|log| BufReader::new(log).lines().next()?.ok()).unwrap_or_default();
        let address = first_line.split_once("listening on ").map(|(_, address)| address.to_owned());
        let server = Self { child, address: address.unwrap_or_default() };
        if server.address.is_empty() {
            return Err(Failure::other(format!("`covey {arguments}` did not start: {first_line}")));
        }
        Ok(server)
    }

    /// The process's resident memory, or `None` on systems without Linux's /proc.
    pub fn resident_bytes(&self) -> Option<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        let (_, after_label) = status.split_once("VmRSS:")?;
        let kibibytes: f64 = after_label.split_whitespace().next()?.parse().ok()?;
        Some(kibibytes * 1024.0)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
