//! Starting covey processes and reading what they leave.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

/// Only so that a hang fails the test instead of the whole run. No test depends on speed.
const HANG: Duration = Duration::from_secs(900);

pub fn tests_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests")
}

#[track_caller]
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(started.elapsed() < HANG, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A loopback address that nothing listens on yet.
pub fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

/// A scratch working directory.
pub struct Sandbox(TempDir);

impl Sandbox {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn summary(&self, run: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{run}/summary.json"))).unwrap()
    }

    pub fn weights(&self, run: &str) -> Vec<u8> {
        fs::read(self.path(run).join("policy.safetensors")).unwrap()
    }

    /// `line` is split at spaces, and may begin with `NAME=value` variables as in a shell.
    pub fn start(&self, line: &str) -> Process {
        let logs = TempDir::new().unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_covey"));
        // Tests run side by side, so each keeps to one thread.
        command.env("COVEY_THREADS", "1").env("PYTHONPATH", tests_folder().join("envs")).env_remove("COVEY_LOG");
        let mut words = line.split_whitespace().peekable();
        while let Some((name, value)) = words.next_if(|word| word.contains('=')).and_then(|word| word.split_once('=')) {
            command.env(name, value);
        }
        let log = |name| File::create(logs.path().join(name)).unwrap();
        command.args(words).current_dir(self.0.path()).stdin(Stdio::null()).stdout(log("out")).stderr(log("err"));
        Process { child: command.spawn().unwrap(), line: line.to_owned(), logs }
    }

    /// Runs to a successful end, and gives standard output.
    #[track_caller]
    pub fn succeed(&self, line: &str) -> String {
        let mut process = self.start(line);
        process.exits_with(0);
        process.log("out")
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.succeed(line)).unwrap()
    }

    /// Checks the exit status, and that the error says each of these things.
    #[track_caller]
    pub fn fail(&self, line: &str, status: i32, said: &[&str]) {
        let mut process = self.start(line);
        process.exits_with(status);
        let log = process.log("err");
        let error = &log[log.find("error: ").unwrap_or_else(|| panic!("`{line}` printed no error:\n{log}"))..];
        assert!(said.iter().all(|part| error.contains(part)), "`{line}` should say {said:?}:\n{log}");
    }

    /// A shard and its address.
    pub fn shard(&self) -> (Process, String) {
        let shard = self.start("replay --listen 127.0.0.1:0");
        let address = shard.address();
        (shard, address)
    }
}

/// Killed when dropped.
pub struct Process {
    child: Child,
    line: String,
    logs: TempDir,
}

impl Process {
    pub fn log(&self, name: &str) -> String {
        fs::read_to_string(self.logs.path().join(name)).unwrap()
    }

    #[track_caller]
    pub fn says(&self, text: &str) {
        eventually(&format!("`{}` says {text:?}", self.line), || self.log("err").contains(text).then_some(()));
    }

    pub fn address(&self) -> String {
        eventually("it listens", || Some(self.log("err").split_once("listening on ")?.1.split_once('\n')?.0.to_owned()))
    }

    pub fn signal(&self, name: &str) {
        let command = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
    }

    #[track_caller]
    pub fn exits_with(&mut self, expected: i32) {
        let status = eventually(&format!("`{}` ends", self.line), || self.child.try_wait().unwrap());
        let log = self.log("err");
        assert!(
            status.code() == Some(expected) && !log.contains("panicked"),
            "`{}` ended with {status}:\n{log}",
            self.line
        );
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
