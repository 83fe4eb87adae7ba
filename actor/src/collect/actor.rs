//! The acting loop: ask the learner for steps, take them, hand them to replay, and ask again.

use std::time::{Duration, Instant};

use covey_agents::Algorithm;
use covey_proto::{Ending, Invalid, Version, require, v1};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::client::link::LearnerLink;
use crate::client::membership::{Membership, Route};
use crate::client::parameters::{self, Published};
use crate::collect::collector::Player;
use crate::env::open_environments;
use crate::error::ActorError;
use crate::settings::ActingSettings;

/// Steps are sent early when they reach this size.
const MAX_UNSENT_BYTES: usize = 4 << 20;
/// A slow actor reports at least this often, which keeps its lease and feeds the learner.
pub const REPORT_EVERY: Duration = Duration::from_secs(1);
/// How long a stopping actor tries to deliver its last steps.
const LAST_WRITE_LIMIT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct ActorOptions {
    /// Overrides the run's `envs`.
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
    /// For the learner to allow more steps.
    pub waited: Duration,
}

pub struct Actor {
    member: Membership,
    options: ActorOptions,
    runtime: Handle,
    parameters: watch::Receiver<Published>,
    tally: watch::Sender<Tally>,
}

impl Actor {
    /// Waits for the learner, and learns the rest from it.
    pub async fn join(learner: LearnerLink, options: ActorOptions) -> Result<Self, ActorError> {
        let joining = Membership::join(learner, &options.route, options.patience);
        let mut member = options.stop.run_until_cancelled(joining).await.ok_or(ActorError::Stopped)??;
        if let Some(envs) = options.envs {
            member.settings.insert("envs".into(), (envs as i64).into());
        }
        let parameters = parameters::subscribe(&member);
        let tally = watch::Sender::default();
        Ok(Self { parameters, tally, runtime: Handle::current(), member, options })
    }

    pub fn id(&self) -> u32 {
        self.member.id
    }

    pub fn tally(&self) -> watch::Receiver<Tally> {
        self.tally.subscribe()
    }

    /// Acts until the run has all its steps, and returns how many were this actor's. It blocks,
    /// so it needs a thread of its own.
    pub fn run(mut self) -> Result<u64, ActorError> {
        let settings = ActingSettings::read(&self.member.settings)?;
        require!(!settings.env.is_empty(), "the run has no environment to step; only its own clients can feed it");
        let envs = open_environments(&settings, &self.options.stop)?;
        require!(
            *envs.schema() == self.member.table.schema.without_extras(),
            "{:?} has other spaces here than on the learner; install the same version on both",
            settings.env
        );
        let algorithm = Algorithm::new(&self.member.settings, &self.member.table.schema)?;
        let mut player = Player::new(envs, &settings, &algorithm, self.id())?;

        if !self.member.resumed_state.is_empty() {
            let unreadable = |error| Invalid(format!("its state in the checkpoint is unreadable: {error}"));
            let (played, written) = ciborium::from_reader(&self.member.resumed_state[..]).map_err(unreadable)?;
            player.restore(played)?;
            self.member.writer.restore(written);
        }

        let outcome = self.act_until_done(&mut player, &settings);
        if matches!(outcome, Err(ActorError::Stopped)) {
            // A truncated episode would pass for a whole one.
            let ending = if player.quota.is_some() { Ending::Continues } else { Ending::Truncated };
            let last = self.member.writer.write(player.recorder.take_segments(ending));
            if !self
                .runtime
                .block_on(async { tokio::time::timeout(LAST_WRITE_LIMIT, last).await.is_ok_and(|sent| sent.is_ok()) })
            {
                tracing::warn!("replay did not take this actor's last steps");
            }
        }
        outcome.map(|()| self.member.writer.steps_acknowledged())
    }

    fn act_until_done(&mut self, player: &mut Player, settings: &ActingSettings) -> Result<(), ActorError> {
        loop {
            let mut state = Vec::new();
            if let Some(played) = settings.lockstep.then(|| player.state()).flatten() {
                ciborium::into_writer(&(played, self.member.writer.state()), &mut state)
                    .expect("plain data can be written to memory");
            }
            let report = v1::PaceRequest {
                envs: settings.envs as u32,
                state: state.into(),
                version: Some(player.version()),
                returns: player.recorder.take_returns(),
                open_episodes: player.quota.as_ref().map_or(0, |quota| quota.open().len() as u32),
                ..Default::default()
            };
            let asked = Instant::now();
            let episodes = report.returns.len() as u64;
            let writer = &self.member.writer;
            let answer = wait(&self.runtime, &self.options.stop, self.member.pace(report))??;
            self.tally.send_modify(|tally| {
                (tally.steps, tally.steps_in_doubt) = (writer.steps_acknowledged(), writer.steps_in_doubt());
                tally.episodes += episodes;
                tally.waited += asked.elapsed();
            });
            match answer {
                Some(allowance) => self.spend(&allowance, player)?,
                None => return Ok(()),
            }
        }
    }

    fn spend(&mut self, allowance: &v1::PaceResponse, player: &mut Player) -> Result<(), ActorError> {
        let started = Instant::now();
        let least_version = allowance.lockstep.or(allowance.version).unwrap_or(Version { start: 1, number: 1 });
        player.quota.iter_mut().for_each(|quota| quota.unbegun = allowance.episodes);
        let mut taken = 0;
        while taken < allowance.steps
            && (taken == 0 || allowance.lockstep.is_some() || started.elapsed() < REPORT_EVERY)
        {
            if self.options.stop.is_cancelled() {
                return Err(ActorError::Stopped);
            }
            self.load_newest(player, least_version)?;
            match player.step(allowance.first_step.saturating_add(taken), allowance.steps - taken)? {
                0 => break,
                steps => taken += steps,
            }
            if player.recorder.unsent_bytes() >= MAX_UNSENT_BYTES {
                self.flush(player)?;
            }
        }
        self.flush(player)
    }

    fn load_newest(&mut self, player: &mut Player, least: Version) -> Result<(), ActorError> {
        if self.parameters.borrow().0 < least {
            let patience = self.options.patience;
            let parameters = &mut self.parameters;
            let arrives =
                async { tokio::time::timeout(patience, parameters.wait_for(|newest| newest.0 >= least)).await.is_ok() };
            if !wait(&self.runtime, &self.options.stop, arrives)? {
                let cause = format!("no parameters came in {} s", patience.as_secs());
                return Err(ActorError::Learner { address: self.member.learner.address().to_owned(), cause });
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
            self.member.writer.write(player.recorder.take_segments(Ending::Continues)),
        )??)
    }
}

fn wait<T>(runtime: &Handle, stop: &CancellationToken, work: impl Future<Output = T>) -> Result<T, ActorError> {
    runtime.block_on(stop.run_until_cancelled(work)).ok_or(ActorError::Stopped)
}
