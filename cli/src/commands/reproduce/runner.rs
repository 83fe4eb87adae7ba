//! Running an experiment's arms over seeds, a run on each core.

use std::sync::atomic::{AtomicU64, Ordering};

use covey_agents::{Policy, Probe, Random, Stream};
use covey_learner::{Existing, METRICS_FILE, Opening, Settings, Sources, newest_agent};
use covey_proto::{Schema, Segment};
use serde_json::Value;
use tempfile::TempDir;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::finding::Arm;
use crate::commands::bench::scratch_folder;
use crate::failure::Failure;
use crate::one_process::OneProcess;
use crate::run_options::assignment;
use crate::trained_policy::TrainedPolicy;

pub struct Lab {
    seeds: u64,
    scratch: TempDir,
    pub runtime: Handle,
    pub stop: CancellationToken,
}

/// Each arm's name, and its result for each seed.
pub struct Results<T, const N: usize>([(&'static str, Vec<T>); N]);

/// The lines of a run's `metrics.jsonl`.
pub struct Metrics(Vec<Value>);

impl Lab {
    pub fn new(seeds: u64, stop: &CancellationToken) -> Result<Self, Failure> {
        Ok(Self { seeds, scratch: scratch_folder()?, runtime: Handle::current(), stop: stop.clone() })
    }

    /// `common` and each arm's own settings are `key=value` words, as for `--set`.
    pub fn compare<T: Send, const N: usize>(
        &self,
        common: &str,
        arms: [(&'static str, &str); N],
        trial: impl Fn(Settings) -> Result<T, Failure> + Sync,
    ) -> Result<Results<T, N>, Failure> {
        let next = AtomicU64::new(0);
        let work = || {
            let jobs = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
                .take_while(|&job| job < N as u64 * self.seeds);
            let run = |job: u64| match self.stop.is_cancelled() {
                true => Err(Failure::other("stopped")),
                false => trial(settings(&format!(
                    "{common} {} seed={}",
                    arms[(job / self.seeds) as usize].1,
                    job % self.seeds
                ))?),
            };
            jobs.map(|job| Ok((job, run(job)?))).collect::<Result<Vec<_>, Failure>>()
        };
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let parts: Result<Vec<_>, Failure> = std::thread::scope(|scope| {
            let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .map(|worker| worker.join().unwrap_or_else(|_| Err(Failure::other("a trial failed"))))
                .collect()
        });
        let mut done: Vec<_> = parts?.into_iter().flatten().collect();
        done.sort_by_key(|&(job, _)| job);
        let mut results = done.into_iter().map(|(_, result)| result);
        Ok(Results(arms.map(|(name, _)| (name, results.by_ref().take(self.seeds as usize).collect()))))
    }

    /// A whole run, as `covey train --lockstep` makes it, with `dataset` in its replay.
    pub fn train(&self, settings: Settings, dataset: Option<(Schema, Vec<Segment>)>) -> Result<Metrics, Failure> {
        let folder = self.run(settings, dataset)?;
        let text = std::fs::read_to_string(folder.path().join(METRICS_FILE)).map_err(Failure::other)?;
        text.lines().map(serde_json::from_str).collect::<Result<_, _>>().map(Metrics).map_err(Failure::other)
    }

    /// The policy that a whole run ends with.
    pub fn policy(&self, settings: Settings) -> Result<Box<dyn Policy>, Failure> {
        let trained = TrainedPolicy::open(self.run(settings, None)?.path(), Vec::new())?;
        let mut policy = trained.algorithm.policy(Random::new(trained.settings.acting().seed, Stream::Noise));
        policy.load(&trained.weights)?;
        Ok(policy)
    }

    /// The critics that a whole run ends with.
    pub fn probe(&self, settings: Settings) -> Result<Probe, Failure> {
        let folder = self.run(settings, None)?;
        let mut agent =
            TrainedPolicy::open(folder.path(), Vec::new())?.algorithm.agent(Random::new(0, Stream::Learner));
        newest_agent(folder.path()).map_err(Failure::other)?.unwrap_or_default().restore(agent.as_mut())?;
        agent.probe().ok_or_else(|| Failure::other("the method has no probe"))
    }

    fn run(&self, settings: Settings, dataset: Option<(Schema, Vec<Segment>)>) -> Result<TempDir, Failure> {
        let folder = tempfile::tempdir_in(&self.scratch).map_err(Failure::other)?;
        let mut file = settings.table().clone();
        if let Some((schema, episodes)) = dataset {
            let path = folder.path().join("dataset.npz");
            covey_dataset::write(&path, &schema, &episodes).map_err(Failure::other)?;
            file.insert("dataset".into(), path.to_string_lossy().as_ref().into());
        }
        let opening =
            Opening::new(Settings::resolve(&Sources { file, ..Sources::default() })?, folder.path(), Existing::Refuse)?;
        self.runtime.block_on(async { OneProcess::start(opening, &self.stop).await?.run().await })?;
        Ok(folder)
    }
}

fn settings(words: &str) -> Result<Settings, Failure> {
    let fixed = "lockstep=true threads=1 checkpoint.every=0 replay.disk=false".split(' ');
    let assignments = fixed.chain(words.split_whitespace()).map(assignment).collect::<Result<_, _>>()?;
    Ok(Settings::resolve(&Sources { assignments, ..Sources::default() })?)
}

impl<T, const N: usize> Results<T, N> {
    pub fn arms(&self, measure: impl Fn(&T) -> f64) -> [Arm; N] {
        self.0.each_ref().map(|(name, results)| Arm { name, values: results.iter().map(&measure).collect() })
    }
}

impl Metrics {
    /// Of the lines that have the key.
    fn series(&self, key: &str) -> Vec<f64> {
        self.0.iter().filter_map(|line| line[key].as_f64()).collect()
    }

    /// Of the last `share` of those lines, and at least the last.
    pub fn mean(&self, key: &str, share: f64) -> f64 {
        let series = self.series(key);
        let count = ((series.len() as f64 * share) as usize).max(1);
        series.iter().rev().take(count).sum::<f64>() / count as f64
    }

    pub fn last(&self, key: &str) -> f64 {
        self.mean(key, 0.0)
    }

    /// The first evaluation's step with such a return, or else the run's last step.
    pub fn steps_to(&self, good_return: f64) -> f64 {
        let reached = self.0.iter().find(|line| line["eval_return_mean"].as_f64() >= Some(good_return));
        reached.or(self.0.last()).and_then(|line| line["env_steps"].as_f64()).unwrap_or(f64::NAN)
    }
}
