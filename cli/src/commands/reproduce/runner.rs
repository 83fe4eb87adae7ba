//! Running an experiment's arms over seeds, with a trial on each core.
//!
//! An arm is one of the methods that an experiment compares, and a trial is one arm on one seed.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use covey_actor::{Observation, open_environments};
use covey_agents::{Policy, Probe, Random, Stream, TableStep, Tables};
use covey_learner::{Existing, METRICS_FILE, RunPlan, Settings, newest_agent};
use covey_proto::{Dtype, Ending, Schema, Segment};
use serde_json::Value;
use tempfile::TempDir;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::finding::{Arm, Departure};
use crate::failure::Failure;
use crate::one_process::OneProcess;
use crate::run_options::settings_from_words;
use crate::scratch::scratch_folder;
use crate::trained_policy::PolicyChoice;

/// Every trial has its paper's settings, repeats from its seed, keeps to one core, and saves no more than it must.
const TRIAL_SETTINGS: &str = "adapt=false lockstep=true threads=1 checkpoint.every=0 replay.disk=false";

/// These settings, and those within them, say how a trial is run and measured. They do not change what it learns.
const BOOKKEEPING: [&str; 9] =
    ["adapt", "algo", "checkpoint", "dataset", "eval", "lockstep", "replay.disk", "seed", "threads"];

pub struct ExperimentRunner {
    seeds: Range<u64>,
    scratch: TempDir,
    pub runtime: Handle,
    pub stop: CancellationToken,
}

/// Recorded episodes, each as one segment.
pub struct Dataset {
    pub schema: Schema,
    pub episodes: Vec<Segment>,
}

/// The trials of each arm.
pub struct Results<T, const N: usize>([Trials<T>; N]);

struct Trials<T> {
    name: &'static str,
    departures: Vec<Departure>,
    /// There is one result for each seed.
    results: Vec<T>,
}

/// The lines of a run's `metrics.jsonl`.
pub struct Metrics(Vec<Value>);

/// What a tabular method reached.
pub struct TabularOutcome {
    /// The number of episodes that ended in a terminal state.
    pub terminations: f64,
    /// The value that the tables give to the first state.
    pub start_value: f64,
}

impl ExperimentRunner {
    pub fn new(seeds: Range<u64>, stop: &CancellationToken) -> Result<Self, Failure> {
        Ok(Self { seeds, scratch: scratch_folder()?, runtime: Handle::current(), stop: stop.clone() })
    }

    /// Runs `trial` for every arm and seed. An arm is a name and its own settings, which come after the `common` ones.
    /// Both are `key=value` words, as for `--set`.
    pub fn compare<T: Send, const N: usize>(
        &self,
        common: &str,
        arms: [(&'static str, &str); N],
        trial: impl Fn(Settings) -> Result<T, Failure> + Sync,
    ) -> Result<Results<T, N>, Failure> {
        let settings_of = |arm: usize, seed: u64| {
            let (_, arm_settings) = arms[arm];
            settings_from_words(format!("{TRIAL_SETTINGS} {common} {arm_settings} seed={seed}").split_whitespace())
        };
        let seed_count = self.seeds.end - self.seeds.start;
        let results = on_every_core(N as u64 * seed_count, |job| {
            if self.stop.is_cancelled() {
                return Err(Failure::other("stopped"));
            }
            trial(settings_of((job / seed_count) as usize, self.seeds.start + job % seed_count)?)
        })?;

        let mut results = results.into_iter();
        let mut trials = arms.map(|(name, _)| Trials { name, departures: Vec::new(), results: Vec::new() });
        for (arm, trials) in trials.iter_mut().enumerate() {
            trials.departures = departures(&settings_of(arm, self.seeds.start)?)?;
            trials.results.extend(results.by_ref().take(seed_count as usize));
        }
        Ok(Results(trials))
    }

    /// Makes a whole run, as `covey train --lockstep` does, with `dataset` in its replay.
    pub fn train(&self, settings: Settings, dataset: Option<Dataset>) -> Result<Metrics, Failure> {
        let folder = self.run(settings, dataset)?;
        let text = std::fs::read_to_string(folder.path().join(METRICS_FILE)).map_err(Failure::other)?;
        let lines = text.lines().map(serde_json::from_str).collect::<Result<_, _>>().map_err(Failure::other)?;
        Ok(Metrics(lines))
    }

    /// Makes a whole run, and gives the policy that it ends with.
    pub fn train_policy(&self, settings: Settings) -> Result<Box<dyn Policy>, Failure> {
        let folder = self.run(settings, None)?;
        let trained = PolicyChoice::latest(folder.path()).open(Vec::new())?;
        let mut policy = trained.algorithm.policy(Random::new(trained.settings.acting().seed, Stream::Noise));
        policy.load(&trained.weights)?;
        Ok(policy)
    }

    /// Makes a whole run, and gives the critics that it ends with.
    pub fn train_critics(&self, settings: Settings) -> Result<Probe, Failure> {
        let folder = self.run(settings, None)?;
        let trained = PolicyChoice::latest(folder.path()).open(Vec::new())?;
        let mut agent = trained.algorithm.agent(Random::new(0, Stream::Learner));
        let state = newest_agent(folder.path()).map_err(Failure::other)?.unwrap_or_default();
        state.restore(agent.as_mut())?;
        agent.probe().ok_or_else(|| Failure::other("the method has no probe"))
    }

    /// Trains a tabular method with epsilon-greedy actions. The tabular papers learn from each step as it comes, so
    /// this skips replay.
    pub fn train_tabular(&self, settings: &Settings, steps: u64, epsilon: f64) -> Result<TabularOutcome, Failure> {
        let mut envs = open_environments(settings.acting(), &self.stop)?;
        let mut random = Random::new(settings.acting().seed, Stream::Learner);
        let gamma = settings.table()["gamma"].as_float().unwrap_or(1.0);
        let state_count = envs.schema().observation()[0].choices(0);
        let action_count = envs.schema().action().choices(0);
        let mut tables = Tables::new(settings.table(), (state_count, action_count), &mut random)?;
        let state_of = |observation: &Observation| Dtype::Int64.to_f64(&observation[0])[0] as usize;

        let start = state_of(&envs.reset(&[(0, Some(random.env_seed()))])?[0]);
        let mut state = start;
        let mut terminations = 0.0;
        for _ in 0..steps {
            let action = tables.explore(state, epsilon, &mut random);
            let outcome = envs.step(&[0], &(action as i64).to_le_bytes())?.remove(0);
            let next_state = state_of(&outcome.observation);
            let is_terminal = outcome.ending == Ending::Terminated;
            let discount = if is_terminal { 0.0 } else { gamma };
            tables.learn(&TableStep { state, action, reward: outcome.reward, discount, next_state }, 1.0, &mut random);
            terminations += f64::from(is_terminal);
            state = match outcome.ending {
                Ending::Continues => next_state,
                Ending::Terminated | Ending::Truncated => state_of(&envs.reset(&[(0, None)])?[0]),
            };
        }
        Ok(TabularOutcome { terminations, start_value: tables.value(start) })
    }

    /// Makes a whole run, and gives its run folder.
    fn run(&self, mut settings: Settings, dataset: Option<Dataset>) -> Result<TempDir, Failure> {
        let folder = tempfile::tempdir_in(&self.scratch).map_err(Failure::other)?;
        if let Some(Dataset { schema, episodes }) = dataset {
            let path = folder.path().join("dataset.npz");
            covey_dataset::write(&path, &schema, &episodes).map_err(Failure::other)?;
            settings = settings.with("dataset", path.to_string_lossy().as_ref())?;
        }
        let plan = RunPlan::new(settings, folder.path(), Existing::Refuse)?;
        self.runtime.block_on(async { OneProcess::start(plan, &self.stop).await?.run().await })?;
        Ok(folder)
    }
}

fn departures(settings: &Settings) -> Result<Vec<Departure>, Failure> {
    let departures = settings.departures(&BOOKKEEPING)?;
    Ok(departures.into_iter().map(|(key, value, preset)| Departure { key, value, preset }).collect())
}

/// The results of the jobs `0..job_count`, in order. Each job has a plain thread to itself, outside any pool, since
/// it blocks on the async runtime and starts a learner's pool of its own.
fn on_every_core<T: Send>(job_count: u64, run: impl Fn(u64) -> Result<T, Failure> + Sync) -> Result<Vec<T>, Failure> {
    let next_job = AtomicU64::new(0);
    let work = || {
        let mut done = Vec::new();
        loop {
            let job = next_job.fetch_add(1, Ordering::Relaxed);
            if job >= job_count {
                return Ok(done);
            }
            done.push((job, run(job)?));
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut done = Vec::new();
    std::thread::scope(|scope| -> Result<(), Failure> {
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        for worker in workers {
            done.extend(worker.join().unwrap_or_else(|_| Err(Failure::other("a trial failed")))?);
        }
        Ok(())
    })?;
    done.sort_by_key(|&(job, _)| job);
    Ok(done.into_iter().map(|(_, result)| result).collect())
}

impl<T, const N: usize> Results<T, N> {
    /// Reduces each trial's result to one number. `measure` describes that number to the reader.
    pub fn arms(&self, measure: &'static str, value_of: impl Fn(&T) -> f64) -> [Arm; N] {
        self.0.each_ref().map(|Trials { name, departures, results }| {
            let values = results.iter().map(&value_of).collect();
            Arm { name, measure, values, departures: departures.clone() }
        })
    }
}

impl Metrics {
    /// The mean of the last `fraction` of a metric's values, and of at least the last one.
    pub fn tail_mean(&self, key: &str, fraction: f64) -> f64 {
        let series: Vec<f64> = self.0.iter().filter_map(|line| line[key].as_f64()).collect();
        let count = ((series.len() as f64 * fraction) as usize).max(1);
        series.iter().rev().take(count).sum::<f64>() / count as f64
    }

    pub fn last(&self, key: &str) -> f64 {
        self.tail_mean(key, 0.0)
    }

    /// The step of the first evaluation that reached this return, or else the run's last step.
    pub fn steps_to(&self, target_return: f64) -> f64 {
        let reached = self.0.iter().find(|line| line["eval_return_mean"].as_f64() >= Some(target_return));
        reached.or(self.0.last()).and_then(|line| line["env_steps"].as_f64()).unwrap_or(f64::NAN)
    }
}
