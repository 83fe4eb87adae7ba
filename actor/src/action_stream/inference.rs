//! One thread that acts for all streams, a batch of whoever is waiting at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use covey_agents::{ActionSpace, Algorithm, Mode, Policy, Random, Snapshot, Stream};
use covey_proto::{Ending, Invalid, Version};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

use crate::client::parameters::EncodedParameters;
use crate::collect::actions::ChosenAction;
use crate::collect::random_actions::HeldAction;
use crate::collect::warmup::Warmup;
use crate::env::Observation;
use crate::error::ActorError;
use crate::settings::ActingSettings;

const MAX_BATCH_SIZE: usize = 256;

#[derive(Clone)]
pub struct Inference {
    jobs: mpsc::Sender<Job>,
    actions_chosen: Arc<AtomicU64>,
    /// All streams share it, so that a client that connects again does not search for a reward that has been found.
    warmup: Arc<Mutex<Warmup>>,
}

enum Job {
    Act(ActionRequest),
    Load(Version, Snapshot),
}

struct ActionRequest {
    /// The observation, with its frames stacked, and then any memory state.
    observation: Observation,
    mode: Mode,
    is_warmup: bool,
    /// The stream's random action of the warm-up, which goes back to it with the answer.
    held: HeldAction,
    answer: oneshot::Sender<(ChosenAction, HeldAction)>,
}

impl Inference {
    /// Acts with these weights for ever.
    pub fn fixed(algorithm: &Algorithm, settings: &ActingSettings, weights: &Snapshot) -> Result<Self, Invalid> {
        let mut policy = algorithm.policy(Random::new(settings.seed, Stream::Evaluation));
        policy.load(weights)?;
        *policy.random() = Random::new(settings.seed, Stream::Noise);
        Self::start(algorithm, settings, policy)
    }

    /// Keeps up with `parameters`. They are decoded on the side, so that no client waits for that.
    pub async fn following(
        algorithm: &Algorithm,
        settings: &ActingSettings,
        actor: u32,
        mut parameters: watch::Receiver<EncodedParameters>,
    ) -> Result<Self, ActorError> {
        let policy = algorithm.policy(Random::new(settings.seed, Stream::Actor(actor)));
        let inference = Self::start(algorithm, settings, policy)?;
        inference.load_next(&mut parameters).await.ok_or(ActorError::Stopped)?;
        let follower = inference.clone();
        tokio::spawn(async move { while follower.load_next(&mut parameters).await.is_some() {} });
        Ok(inference)
    }

    pub async fn act(
        &self,
        observation: Observation,
        mode: Mode,
        held: HeldAction,
    ) -> Result<(ChosenAction, HeldAction), ActorError> {
        let (answer, chosen) = oneshot::channel();
        let is_warmup = matches!(mode, Mode::Explore { env_steps } if self.warmup.lock().steps_left(env_steps) > 0);
        self.jobs
            .send(Job::Act(ActionRequest { observation, mode, is_warmup, held, answer }))
            .await
            .map_err(|_| ActorError::Stopped)?;
        self.actions_chosen.fetch_add(1, Ordering::Relaxed);
        chosen.await.map_err(|_| ActorError::Stopped)
    }

    /// Tells the warm-up what a step earned.
    pub fn observe(&self, reward: f64, ending: Ending) {
        self.warmup.lock().observe(reward, ending);
    }

    pub fn actions_chosen(&self) -> u64 {
        self.actions_chosen.load(Ordering::Relaxed)
    }

    /// Waits for the next version and has it loaded. Returns `None` if no more can be.
    async fn load_next(&self, parameters: &mut watch::Receiver<EncodedParameters>) -> Option<()> {
        parameters.changed().await.ok()?;
        let EncodedParameters { version, bytes } = parameters.borrow_and_update().clone();
        let snapshot = tokio::task::spawn_blocking(move || Snapshot::decode(&bytes)).await.ok()?.ok()?;
        self.jobs.send(Job::Load(version, snapshot)).await.ok()
    }

    fn start(algorithm: &Algorithm, settings: &ActingSettings, policy: Box<dyn Policy>) -> Result<Self, Invalid> {
        let (jobs, queue) = mpsc::channel(MAX_BATCH_SIZE);
        let action_space = algorithm.actions().clone();
        let warmup_hold = settings.warmup_hold;
        let has_memory = algorithm.state_bytes() > 0;
        std::thread::Builder::new()
            .name("inference".into())
            .spawn(move || run_inference(queue, policy, &action_space, warmup_hold, has_memory))
            .map_err(|error| Invalid(format!("cannot start a thread: {error}")))?;
        Ok(Self { jobs, actions_chosen: Arc::default(), warmup: Arc::new(Mutex::new(Warmup::new(settings))) })
    }
}

/// Does every job that comes, until the queue closes or new weights do not fit the policy. It blocks.
fn run_inference(
    mut queue: mpsc::Receiver<Job>,
    mut policy: Box<dyn Policy>,
    action_space: &ActionSpace,
    warmup_hold: u32,
    has_memory: bool,
) {
    let mut jobs = Vec::new();
    let mut version = Version::default();
    while queue.blocking_recv_many(&mut jobs, MAX_BATCH_SIZE) > 0 {
        let mut requests = Vec::new();
        for job in jobs.drain(..) {
            match job {
                Job::Load(new_version, weights) => {
                    if policy.load(&weights).is_err() {
                        return;
                    }
                    version = new_version;
                }
                Job::Act(request) => requests.push(request),
            }
        }
        // A policy with memory follows the warm-up too.
        let (asked, unasked): (Vec<_>, Vec<_>) =
            requests.into_iter().partition(|request| has_memory || !request.is_warmup);
        let chosen =
            choose(policy.as_mut(), version, &asked).into_iter().chain(std::iter::repeat_with(ChosenAction::default));
        for (mut request, mut chosen) in asked.into_iter().chain(unasked).zip(chosen) {
            if request.is_warmup {
                let action = request.held.next(action_space, &request.observation, warmup_hold, policy.random());
                chosen.overrule(action, action_space);
            }
            // The client may have gone.
            let _ = request.answer.send((chosen, request.held));
        }
    }
}

/// Acts for the requests in one batch. Streams are at about the same step of the run, so the first one's step
/// serves all for exploration.
fn choose(policy: &mut dyn Policy, version: Version, requests: &[ActionRequest]) -> Vec<ChosenAction> {
    let Some(first) = requests.first() else { return Vec::new() };
    let column =
        |field: usize| requests.iter().map(|request| &request.observation[field][..]).collect::<Vec<_>>().concat();
    let observation: Vec<_> = (0..first.observation.len()).map(column).collect();
    ChosenAction::rows(policy.decide(&observation, requests.len(), first.mode), requests.len(), version).collect()
}
