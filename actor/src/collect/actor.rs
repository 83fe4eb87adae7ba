//! The acting loop: ask the learner for steps, take them, hand them to replay, and ask again.

use std::time::{Duration, Instant};

use covey_agents::Algorithm;
use covey_proto::{Ending, Invalid, Version, require, v1};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::client::link::LearnerLink;
use crate::client::membership::{Membership, Route};
use crate::client::parameters::{self, Audience, EncodedParameters};
use crate::collect::collector::Collector;
use crate::env::{EnvError, open_environments};
use crate::error::ActorError;
use crate::settings::ActingSettings;

/// Steps are sent early when they reach this size.
const MAX_UNSENT_BYTES: usize = 4 << 20;
/// A slow actor reports at least this often, which keeps its lease and feeds the learner.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// How long a stopping actor tries to deliver its last steps.
const LAST_WRITE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct ActorOptions {
    /// This overrides the run's `envs`.
    pub envs: Option<usize>,
    pub route: Route,
    /// How long the learner, or the last shard, may stay silent.
    pub patience: Duration,
    pub stop: CancellationToken,
}

/// What an actor had done when it last reported to the learner.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub steps: u64,
    pub steps_in_doubt: u64,
    pub episodes: u64,
    /// The time spent waiting for the learner to allow more steps.
    pub waited: Duration,
}

pub struct Actor {
    membership: Membership,
    options: ActorOptions,
    runtime: Handle,
    parameters: watch::Receiver<EncodedParameters>,
    tally: watch::Sender<Tally>,
    /// The mean over the last allowance, without any waiting for the learner or for replay.
    seconds_per_step: Option<f64>,
}

impl Actor {
    /// Waits for the learner, and learns the rest from it.
    pub async fn join(learner: LearnerLink, options: ActorOptions) -> Result<Self, ActorError> {
        let joining = Membership::join(learner, &options.route, options.patience);
        let mut membership = options.stop.run_until_cancelled(joining).await.ok_or(ActorError::Stopped)??;
        if let Some(envs) = options.envs {
            membership.settings.insert("envs".into(), (envs as i64).into());
        }
        let parameters = parameters::subscribe(&membership, Audience::ThisActor);
        let tally = watch::Sender::default();
        Ok(Self { parameters, tally, seconds_per_step: None, runtime: Handle::current(), membership, options })
    }

    pub fn id(&self) -> u32 {
        self.membership.id
    }

    /// The run's settings, as the learner gave them.
    #[doc(hidden)]
    pub fn settings(&self) -> &toml::Table {
        &self.membership.settings
    }

    pub fn tally(&self) -> watch::Receiver<Tally> {
        self.tally.subscribe()
    }

    /// Acts until the run has all its steps, and returns how many were this actor's. It blocks,
    /// so it needs a thread of its own.
    pub fn run(mut self) -> Result<u64, ActorError> {
        let outcome = self.act();
        if let Err(ActorError::Stopped | ActorError::Env(_) | ActorError::Mismatch(_)) = outcome {
            self.leave();
        }
        outcome
    }

    /// Tells the learner, so that it need not wait for the actor's lease to run out. A lockstep run has no leases.
    fn leave(&self) {
        if self.membership.settings.get("lockstep") != Some(&true.into()) {
            let report = v1::PaceRequest { intent: v1::Intent::Leave.into(), ..Default::default() };
            let telling = async { tokio::time::timeout(LAST_WRITE_TIMEOUT, self.membership.pace(report)).await };
            // If the learner cannot be told, the lease will do.
            let _ = self.runtime.block_on(telling);
        }
    }

    fn act(&mut self) -> Result<u64, ActorError> {
        let mut settings = ActingSettings::read(&self.membership.settings)?;
        settings.copy_owner = u64::from(self.id()) + 1;
        let owner = format!("actor {}", self.id());
        let beside_others = |error: EnvError| error.beside_other_copies(&owner);
        require!(!settings.env.is_empty(), "the run has no environment to step; only its own clients can feed it");
        let envs = open_environments(&settings, &self.options.stop).map_err(beside_others)?;
        require!(
            *envs.schema() == self.membership.table.schema.without_extras(),
            "{:?} has other spaces here than on the learner; install the same version on both",
            settings.env_label()
        );
        let algorithm = Algorithm::new(&self.membership.settings, &self.membership.table.schema)?;
        let mut collector = Collector::new(envs, &settings, &algorithm, self.id()).map_err(beside_others)?;

        self.restore_state(&mut collector)?;

        let outcome = self.act_until_done(&mut collector, &settings);
        if matches!(outcome, Err(ActorError::Stopped)) {
            self.deliver_last_steps(&mut collector);
        }
        outcome?;
        Ok(self.membership.writer.steps_acknowledged())
    }

    /// The actor's state, for the learner's checkpoints. It is empty if the environments cannot give theirs.
    fn encode_state(&self, collector: &mut Collector) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Some(collector_state) = collector.state() {
            ciborium::into_writer(&(collector_state, self.membership.writer.state()), &mut bytes)
                .expect("plain data can be written to memory");
        }
        bytes
    }

    /// Restores what [`Self::encode_state`] gave, if the learner has sent it back.
    fn restore_state(&mut self, collector: &mut Collector) -> Result<(), Invalid> {
        let bytes = &self.membership.resumed_state[..];
        if bytes.is_empty() {
            return Ok(());
        }
        let unreadable = |error| Invalid(format!("its state in the checkpoint is unreadable: {error}"));
        let (collector_state, writer_state) = ciborium::from_reader(bytes).map_err(unreadable)?;
        collector.restore(collector_state)?;
        self.membership.writer.restore(writer_state);
        Ok(())
    }

    fn deliver_last_steps(&mut self, collector: &mut Collector) {
        // In a run on whole episodes, a truncated episode would pass for a whole one.
        let ending = if collector.quota.is_some() { Ending::Continues } else { Ending::Truncated };
        let write = self.membership.writer.write(collector.recorder.take_segments(ending));
        let outcome = self.runtime.block_on(async { tokio::time::timeout(LAST_WRITE_TIMEOUT, write).await });
        if !matches!(outcome, Ok(Ok(_))) {
            tracing::warn!("replay did not take this actor's last steps");
        }
    }

    fn act_until_done(&mut self, collector: &mut Collector, settings: &ActingSettings) -> Result<(), ActorError> {
        loop {
            let state = if settings.lockstep { self.encode_state(collector) } else { Vec::new() };
            let report = v1::PaceRequest {
                envs: collector.env_count() as u32,
                state: state.into(),
                version: Some(collector.version()),
                info: collector.take_info()?,
                seconds_per_step: self.seconds_per_step,
                open_episodes: collector.quota.as_ref().map_or(0, |quota| quota.open().len() as u32),
                ..collector.recorder.take_episodes()
            };
            let asked = Instant::now();
            let episodes = report.returns.len() as u64;
            let writer = &self.membership.writer;
            let answer = block_unless_stopped(&self.runtime, &self.options.stop, self.membership.pace(report))??;
            self.tally.send_modify(|tally| {
                tally.steps = writer.steps_acknowledged();
                tally.steps_in_doubt = writer.steps_in_doubt();
                tally.episodes += episodes;
                tally.waited += asked.elapsed();
            });
            match answer {
                Some(allowance) => self.use_allowance(&allowance, collector)?,
                None => return Ok(()),
            }
        }
    }

    /// Takes the allowed steps and delivers them. Outside lockstep it stops early when a heartbeat is due.
    fn use_allowance(&mut self, allowance: &v1::PaceResponse, collector: &mut Collector) -> Result<(), ActorError> {
        let min_version = allowance.lockstep.or(allowance.version).unwrap_or(Version { start: 1, number: 1 });
        if allowance.steps > 0 {
            self.load_newest(collector, min_version)?;
        }
        // A long wait for parameters must not use up the time for stepping.
        let started = Instant::now();
        if let Some(quota) = &mut collector.quota {
            quota.remaining = allowance.episodes;
        }
        let mut taken = 0;
        let mut stepping = Duration::ZERO;
        while taken < allowance.steps
            && (taken == 0 || allowance.lockstep.is_some() || started.elapsed() < HEARTBEAT_INTERVAL)
        {
            if self.options.stop.is_cancelled() {
                return Err(ActorError::Stopped);
            }
            self.load_newest(collector, min_version)?;
            let step_began = Instant::now();
            match collector.step(allowance.first_step.saturating_add(taken), allowance.steps - taken)? {
                0 => break,
                steps => taken += steps,
            }
            stepping += step_began.elapsed();
            self.seconds_per_step = Some(stepping.as_secs_f64() / taken as f64);
            if collector.recorder.unsent_bytes() >= MAX_UNSENT_BYTES {
                self.flush(collector)?;
            }
        }
        self.flush(collector)
    }

    /// Loads the newest parameters, after waiting for them to reach `min_version`.
    fn load_newest(&mut self, collector: &mut Collector, min_version: Version) -> Result<(), ActorError> {
        if self.parameters.borrow().version < min_version {
            let patience = self.options.patience;
            let arrival = self.parameters.wait_for(|newest| newest.version >= min_version);
            let is_in_time = async { tokio::time::timeout(patience, arrival).await.is_ok() };
            if !block_unless_stopped(&self.runtime, &self.options.stop, is_in_time)? {
                let cause = format!("no parameters came in {} s", patience.as_secs());
                return Err(ActorError::Learner { address: self.membership.learner.address().to_owned(), cause });
            }
        }
        let newest = self.parameters.borrow().clone();
        if newest.version != collector.version() {
            collector.load(newest.version, &newest.bytes)?;
        }
        Ok(())
    }

    fn flush(&mut self, collector: &mut Collector) -> Result<(), ActorError> {
        let segments = collector.recorder.take_segments(Ending::Continues);
        block_unless_stopped(&self.runtime, &self.options.stop, self.membership.writer.write(segments))??;
        Ok(())
    }
}

/// Blocks until the work is done or the actor is stopped.
fn block_unless_stopped<T>(
    runtime: &Handle,
    stop: &CancellationToken,
    work: impl Future<Output = T>,
) -> Result<T, ActorError> {
    runtime.block_on(stop.run_until_cancelled(work)).ok_or(ActorError::Stopped)
}
