//! The acting loop: ask the learner for steps, take them, hand them to replay, and ask again.

use std::time::{Duration, Instant};

use covey_agents::Algorithm;
use covey_proto::transport::Credentials;
use covey_proto::v1::{self, RunState};
use covey_proto::{Ending, Invalid, TableSpec, Version, require, transport};
use covey_replay::{ReplayError, Shard, Writer};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::parameters::{self, Published};
use crate::playing::Player;
use crate::{ActingSettings, EnvError, LearnerLink, open_environments};

/// Steps are sent early when they reach this size.
const MAX_UNSENT_BYTES: usize = 4 << 20;
/// A slow actor reports at least this often, which keeps its lease and feeds the learner.
const REPORT_EVERY: Duration = Duration::from_secs(1);
/// How long a stopping actor tries to deliver its last steps.
const LAST_WRITE_LIMIT: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum ActorError {
    #[error(transparent)]
    Env(#[from] EnvError),
    #[error(transparent)]
    Replay(#[from] ReplayError),
    #[error("learner {address}: {cause}")]
    Learner { address: String, cause: String },
    #[error("this actor does not fit the run: {0}")]
    Mismatch(#[from] Invalid),
    #[error("the run failed: {0}")]
    RunFailed(String),
    #[error("stopped")]
    Stopped,
}

#[derive(Clone)]
pub struct ActorOptions {
    /// Overrides the run's `envs`.
    pub envs: Option<usize>,
    /// Shards in this process, in place of the addresses that the learner gives.
    pub shards: Option<Vec<Shard>>,
    /// How long the learner, or the last shard, may stay silent.
    pub patience: Duration,
    /// For the shards.
    pub credentials: Credentials,
    pub stop: CancellationToken,
}

pub struct Actor {
    learner: LearnerLink,
    options: ActorOptions,
    runtime: Handle,
    run: String,
    id: u32,
    settings: toml::Table,
    table: TableSpec,
    writer: Writer,
    /// Empty unless a lockstep run is resuming.
    resumed_state: Vec<u8>,
    parameters: watch::Receiver<Published>,
}

impl Actor {
    /// Waits for the learner, and learns the rest from it.
    pub async fn join(learner: LearnerLink, options: ActorOptions) -> Result<Self, ActorError> {
        let joined = ask(&learner, options.patience, || learner.join(v1::JoinRequest::default()));
        let joined = options.stop.run_until_cancelled(joined).await.ok_or(ActorError::Stopped)??;
        let mut settings: toml::Table =
            joined.settings.parse().map_err(|_| Invalid("the learner's settings are not TOML".into()))?;
        if let Some(envs) = options.envs {
            settings.insert("envs".into(), (envs as i64).into());
        }
        let table = TableSpec::try_from(&joined.table.unwrap_or_default())?;
        let shards = match &options.shards {
            Some(shards) => shards.clone(),
            None => joined
                .shards
                .iter()
                .map(|address| Shard::remote(address, &options.credentials))
                .collect::<Result<_, _>>()?,
        };
        require!(
            shards.len() == table.shards,
            "the learner names {} shards for a table of {}",
            shards.len(),
            table.shards
        );
        let rejoin = v1::JoinRequest { run: joined.run.clone(), actor: Some(joined.actor) };
        Ok(Self {
            resumed_state: joined.state.to_vec(),
            writer: Writer::new(table.clone(), shards.clone(), joined.actor as usize, options.patience),
            parameters: parameters::subscribe(learner.clone(), rejoin, shards),
            runtime: Handle::current(),
            run: joined.run,
            id: joined.actor,
            learner,
            options,
            settings,
            table,
        })
    }

    pub fn id(&self) -> u32 {
        self.id
    }

    /// Acts until the run has all its steps, and returns how many were this actor's. It blocks,
    /// so it needs a thread of its own.
    pub fn run(mut self) -> Result<u64, ActorError> {
        let settings = ActingSettings::read(&self.settings)?;
        let envs = open_environments(&settings, &self.options.stop)?;
        require!(
            *envs.schema() == self.table.schema,
            "{:?} has other spaces here than on the learner; install the same version on both",
            settings.env
        );
        let algorithm = Algorithm::new(&self.settings, &self.table.schema)?;
        let mut player = Player::new(envs, &settings, &algorithm, self.id)?;

        if !self.resumed_state.is_empty() {
            let unreadable = |error| Invalid(format!("its state in the checkpoint is unreadable: {error}"));
            let (played, written) = ciborium::from_reader(&self.resumed_state[..]).map_err(unreadable)?;
            player.restore(played)?;
            self.writer.restore(written);
        }

        let outcome = self.act_until_done(&mut player, &settings);
        if matches!(outcome, Err(ActorError::Stopped)) {
            let last = self.writer.write(player.recorder.take_segments(Ending::Truncated));
            if !self
                .runtime
                .block_on(async { tokio::time::timeout(LAST_WRITE_LIMIT, last).await.is_ok_and(|sent| sent.is_ok()) })
            {
                tracing::warn!("replay did not take this actor's last steps");
            }
        }
        outcome.map(|()| self.writer.steps_acknowledged())
    }

    fn act_until_done(&mut self, player: &mut Player, settings: &ActingSettings) -> Result<(), ActorError> {
        loop {
            let mut state = Vec::new();
            if let Some(played) = settings.lockstep.then(|| player.state()).flatten() {
                ciborium::into_writer(&(played, self.writer.state()), &mut state)
                    .expect("plain data can be written to memory");
            }
            let request = v1::PaceRequest {
                run: self.run.clone(),
                actor: self.id,
                envs: settings.envs as u32,
                state: state.into(),
                steps: self.writer.steps_acknowledged(),
                steps_in_doubt: self.writer.steps_in_doubt(),
                version: Some(player.version()).filter(|version| version.number > 0),
                returns: player.recorder.take_returns(),
            };
            let pace = ask(&self.learner, self.options.patience, || self.learner.pace(request.clone()));
            let allowance = wait(&self.runtime, &self.options.stop, pace)??;
            match allowance.state() {
                RunState::Done => return Ok(()),
                RunState::Failed => return Err(ActorError::RunFailed(transport::printable(&allowance.reason))),
                RunState::Running | RunState::Unspecified => self.spend(&allowance, player)?,
            }
        }
    }

    fn spend(&mut self, allowance: &v1::PaceResponse, player: &mut Player) -> Result<(), ActorError> {
        let started = Instant::now();
        let least_version = allowance.lockstep.unwrap_or(Version { start: 1, number: 1 });
        let mut taken = 0;
        while taken < allowance.steps
            && (taken == 0 || allowance.lockstep.is_some() || started.elapsed() < REPORT_EVERY)
        {
            if self.options.stop.is_cancelled() {
                return Err(ActorError::Stopped);
            }
            self.load_newest(player, least_version)?;
            taken += player.step(allowance.first_step.saturating_add(taken), allowance.steps - taken)?;
            if player.recorder.unsent_bytes() >= MAX_UNSENT_BYTES {
                self.flush(player)?;
            }
        }
        self.flush(player)
    }

    fn load_newest(&mut self, player: &mut Player, least: Version) -> Result<(), ActorError> {
        if self.parameters.borrow().0 < least {
            let (patience, parameters) = (self.options.patience, &mut self.parameters);
            let arrives =
                async { tokio::time::timeout(patience, parameters.wait_for(|newest| newest.0 >= least)).await.is_ok() };
            if !wait(&self.runtime, &self.options.stop, arrives)? {
                let cause = format!("no parameters came in {} s", patience.as_secs());
                return Err(ActorError::Learner { address: self.learner.address().to_owned(), cause });
            }
        }
        let (version, snapshot) = self.parameters.borrow().clone();
        if version != player.version() {
            player.load(version, &snapshot)?;
        }
        Ok(())
    }

    fn flush(&mut self, player: &mut Player) -> Result<(), ActorError> {
        Ok(wait(
            &self.runtime,
            &self.options.stop,
            self.writer.write(player.recorder.take_segments(Ending::Continues)),
        )??)
    }
}

fn wait<T>(runtime: &Handle, stop: &CancellationToken, work: impl Future<Output = T>) -> Result<T, ActorError> {
    runtime.block_on(stop.run_until_cancelled(work)).ok_or(ActorError::Stopped)
}

async fn ask<T, Call>(learner: &LearnerLink, patience: Duration, call: impl FnMut() -> Call) -> Result<T, ActorError>
where
    Call: Future<Output = Result<T, tonic::Status>>,
{
    transport::retry(&format!("the learner at {}", learner.address()), patience, call).await.map_err(|status| {
        let cause = match status.code() {
            tonic::Code::Unimplemented => "something else listens there, perhaps a replay shard".into(),
            _ => transport::cause(&status),
        };
        ActorError::Learner { address: learner.address().to_owned(), cause }
    })
}
