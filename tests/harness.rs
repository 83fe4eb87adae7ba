//! Starting covey processes and reading what they leave.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use covey_proto::{Dtype, Ending};
use serde_json::Value;
use tempfile::TempDir;

/// Only so that a hang fails the test instead of the whole run. No test depends on speed.
const HANG: Duration = Duration::from_secs(900);

/// It is enough for the tasks of `envs/quirks.py`.
pub const SMALL_SAC: &str = "--algo sac --lockstep --set steps=1000 --set warmup_steps=200 --set hidden=[32,32] \
                             --set batch_size=64 --set learning_rate=3e-3 --set gamma=0.5 --out run --overwrite";

/// An episode in replay, of a task that observes one number.
#[derive(Debug, Default)]
pub struct StoredEpisode {
    pub observations: Vec<f32>,
    pub rewards: Vec<f32>,
    pub is_terminal: bool,
}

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

/// A loopback address that nothing listens on yet. Its port is below those that the system gives
/// to outgoing connections, so it stays free while a process restarts.
pub fn free_address() -> String {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next =
        || format!("127.0.0.1:{}", 12_000 + std::process::id() % 100 * 200 + TAKEN.fetch_add(1, Ordering::Relaxed));
    std::iter::repeat_with(next).find(|address| TcpListener::bind(address).is_ok()).unwrap()
}

fn copy_tree(from: &Path, to: &Path) {
    if from.is_file() {
        fs::copy(from, to).unwrap();
        return;
    }
    fs::create_dir(to).unwrap();
    fs::read_dir(from)
        .unwrap()
        .map(Result::unwrap)
        .for_each(|entry| copy_tree(&entry.path(), &to.join(entry.file_name())));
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

    /// Trains in lockstep into the folder `run`, and gives the final policy's mean return.
    #[track_caller]
    pub fn final_return(&self, options: &str) -> f64 {
        self.succeed(&format!("train {options} --lockstep --set eval.every=0 --out run --overwrite"));
        self.summary("run")["eval_return_mean"].as_f64().unwrap()
    }

    /// Trains with these options, and records 50 of that policy's episodes as `expert.npz`.
    #[track_caller]
    pub fn record_expert(&self, options: &str) {
        self.succeed(&format!("train {options} --lockstep --set eval.episodes=0 --out expert"));
        self.succeed("eval expert --episodes 50 --set eval.envs=50 --record expert.npz");
    }

    pub fn metrics(&self, run: &str) -> Vec<Value> {
        self.text(&format!("{run}/metrics.jsonl")).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn last_metric(&self, run: &str, key: &str) -> f64 {
        self.metrics(run).iter().rev().find_map(|line| line[key].as_f64()).unwrap()
    }

    pub fn replay(&self, run: &str) -> Vec<StoredEpisode> {
        let schema = covey_actor::PolicyFile::decode(&self.weights(run)).unwrap().schema;
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let segments = runtime.block_on(covey_learner::read_replay(&self.path(run), &schema, Vec::new())).unwrap();
        let mut episodes = BTreeMap::<u64, StoredEpisode>::new();
        for segment in segments {
            let episode = episodes.entry(segment.header.episode).or_default();
            episode.observations.pop();
            episode.observations.extend(Dtype::Float32.to_f32(&segment.observation[0]));
            episode.rewards.extend(Dtype::Float32.to_f32(&segment.step[1]));
            episode.is_terminal = segment.header.ending == Ending::Terminated;
        }
        episodes.into_values().collect()
    }

    pub fn weights(&self, run: &str) -> Vec<u8> {
        fs::read(self.path(run).join("policy.safetensors")).unwrap()
    }

    pub fn copy_fixture(&self, fixture: &str, name: &str) {
        copy_tree(&tests_folder().join("fixtures").join(fixture), &self.path(name));
    }

    /// `line` is split at spaces, and may begin with `NAME=value` variables as in a shell.
    pub fn start(&self, line: &str) -> Process {
        self.launch(Command::new(env!("CARGO_BIN_EXE_covey")), line)
    }

    /// Writes fail once a file has this many blocks of 512 bytes.
    pub fn start_with_file_limit(&self, line: &str, blocks: u32) -> Process {
        self.start_with_ulimit(line, &format!("-f {blocks}"))
    }

    pub fn start_with_ulimit(&self, line: &str, limit: &str) -> Process {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("trap '' XFSZ; ulimit {limit}; exec \"$0\" \"$@\""), env!("CARGO_BIN_EXE_covey")]);
        self.launch(shell, line)
    }

    fn launch(&self, mut command: Command, line: &str) -> Process {
        let logs = TempDir::new().unwrap();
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

    /// The first status of the process at this address that meets the condition.
    #[track_caller]
    pub fn status_when(&self, address: &str, condition: impl Fn(&Value) -> bool) -> Value {
        eventually("the status changes", || Some(self.json(&format!("status {address} --json"))).filter(&condition))
    }

    /// `None` if the command fails.
    pub fn try_json(&self, line: &str) -> Option<Value> {
        let mut process = self.start(line);
        process.child.wait().unwrap();
        serde_json::from_str(&process.log("out")).ok()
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

    pub fn kill(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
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
        self.kill();
    }
}
