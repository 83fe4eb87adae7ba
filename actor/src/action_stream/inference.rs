//! One thread that acts for all streams, a batch of whoever is waiting at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use covey_agents::{Algorithm, Mode, Policy, Random, Snapshot, Stream};
use covey_proto::{Invalid, Version};
use tokio::sync::{mpsc, oneshot, watch};

use crate::client::parameters::Published;
use crate::collect::recorder::Chosen;
use crate::env::Observation;
use crate::error::ActorError;
use crate::settings::ActingSettings;

const MAX_BATCH: usize = 256;

#[derive(Clone)]
pub struct Inference {
    jobs: mpsc::Sender<Job>,
    chosen: Arc<AtomicU64>,
}

enum Job {
    /// Frames stacked.
    Act(Observation, Mode, oneshot::Sender<Chosen>),
    Load(Version, Snapshot),
}

impl Inference {
    pub fn fixed(algorithm: &Algorithm, settings: &ActingSettings, weights: &Snapshot) -> Result<Self, Invalid> {
        let mut policy = algorithm.policy(Random::new(settings.seed, Stream::Evaluation));
        policy.load(weights)?;
        *policy.random() = Random::new(settings.seed, Stream::Noise);
        Self::start(algorithm, 0, policy)
    }

    /// Keeps up with `parameters`. They are decoded on the side, so that no client waits for that.
    pub async fn following(
        algorithm: &Algorithm,
        settings: &ActingSettings,
        actor: u32,
        mut parameters: watch::Receiver<Published>,
    ) -> Result<Self, ActorError> {
        let policy = algorithm.policy(Random::new(settings.seed, Stream::Actor(actor)));
        let inference = Self::start(algorithm, settings.warmup_steps, policy)?;
        inference.load_next(&mut parameters).await.ok_or(ActorError::Stopped)?;
        let follower = inference.clone();
        tokio::spawn(async move { while follower.load_next(&mut parameters).await.is_some() {} });
        Ok(inference)
    }

    pub async fn act(&self, observation: Observation, mode: Mode) -> Result<Chosen, ActorError> {
        let (answer, chosen) = oneshot::channel();
        self.jobs.send(Job::Act(observation, mode, answer)).await.map_err(|_| ActorError::Stopped)?;
        self.chosen.fetch_add(1, Ordering::Relaxed);
        chosen.await.map_err(|_| ActorError::Stopped)
    }

    pub fn actions_chosen(&self) -> u64 {
        self.chosen.load(Ordering::Relaxed)
    }

    async fn load_next(&self, parameters: &mut watch::Receiver<Published>) -> Option<()> {
        parameters.changed().await.ok()?;
        let (version, bytes) = parameters.borrow_and_update().clone();
        let snapshot = tokio::task::spawn_blocking(move || Snapshot::decode(&bytes)).await.ok()?.ok()?;
        self.jobs.send(Job::Load(version, snapshot)).await.ok()
    }

    fn start(algorithm: &Algorithm, warmup_steps: u64, mut policy: Box<dyn Policy>) -> Result<Self, Invalid> {
        let (sender, mut queue) = mpsc::channel(MAX_BATCH);
        let actions = algorithm.actions().clone();
        let work = move || {
            let mut jobs = Vec::new();
            let mut version = Version::default();
            while queue.blocking_recv_many(&mut jobs, MAX_BATCH) > 0 {
                let mut waiting = Vec::new();
                for job in jobs.drain(..) {
                    match job {
                        Job::Load(newer, weights) if policy.load(&weights).is_ok() => version = newer,
                        Job::Load(..) => return,
                        Job::Act(_, Mode::Explore { env_steps }, answer) if env_steps < warmup_steps => {
                            drop(
                                answer.send(Chosen { action: actions.random(1, policy.random()), ..Chosen::default() }),
                            );
                        }
                        Job::Act(observation, mode, answer) => waiting.push((observation, mode, answer)),
                    }
                }
                answer_all(policy.as_mut(), version, waiting);
            }
        };
        let started = std::thread::Builder::new().name("inference".into()).spawn(work);
        started
            .map(|_| Self { jobs: sender, chosen: Arc::default() })
            .map_err(|error| Invalid(format!("cannot start a thread: {error}")))
    }
}

/// Streams are at about the same step of the run, so the first one's serves all for exploration.
fn answer_all(policy: &mut dyn Policy, version: Version, waiting: Vec<(Observation, Mode, oneshot::Sender<Chosen>)>) {
    let Some((first, mode, _)) = waiting.first() else { return };
    let column = |field: usize| waiting.iter().map(|(rows, ..)| &rows[field][..]).collect::<Vec<_>>().concat();
    let observation = (0..first.len()).map(column).collect::<Vec<_>>();
    let rows = waiting.len();
    let columns = match *mode {
        Mode::Explore { env_steps } => policy.act_for_replay(&observation, rows, env_steps),
        Mode::Evaluate => (policy.act(&observation, rows, Mode::Evaluate), Vec::new()),
    };
    for (chosen, (.., answer)) in Chosen::rows(&columns, rows, version).zip(waiting) {
        // The client may have gone.
        let _ = answer.send(chosen);
    }
}
