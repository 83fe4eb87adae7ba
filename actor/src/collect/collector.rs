//! Stepping environments with the current policy, and recording what happens.

use covey_agents::{ActionSpace, Algorithm, Policy, Random, Snapshot, Stream};
use covey_proto::{Ending, Invalid, Version, require};
use serde::{Deserialize, Serialize};

use crate::collect::episode_quota::EpisodeQuota;
use crate::collect::recorder::{Chosen, Recorder, RecorderState};
use crate::env::{EnvError, Environments, Observation};
use crate::error::ActorError;
use crate::frame_stack::Frames;
use crate::settings::ActingSettings;

pub struct Player {
    envs: Box<dyn Environments>,
    count: usize,
    /// The environment whose turn is next when a batch has no room for all.
    turn: usize,
    frames: Frames,
    policy: Box<dyn Policy>,
    version: Version,
    actions: ActionSpace,
    warmup_steps: u64,
    random: Random,
    pub recorder: Recorder,
    /// In a run on whole episodes.
    pub quota: Option<EpisodeQuota>,
}

/// All that a player needs, besides the weights, to go on exactly as it would have.
#[derive(Serialize, Deserialize)]
pub struct PlayerState {
    envs: ciborium::Value,
    turn: usize,
    frames: Frames,
    random: Random,
    policy_random: Random,
    recorder: RecorderState,
}

impl Player {
    pub fn new(
        mut envs: Box<dyn Environments>,
        settings: &ActingSettings,
        algorithm: &Algorithm,
        actor: u32,
    ) -> Result<Self, EnvError> {
        let mut random = Random::new(settings.seed, Stream::Actor(actor));
        let count = settings.envs;
        let first = envs.reset(&(0..count).map(|env| (env, Some(random.env_seed()))).collect::<Vec<_>>())?;
        let mut frames = Frames::new(count, settings.frame_stack);
        first.iter().enumerate().for_each(|(env, observation)| frames.restart(env, observation));
        Ok(Self {
            envs,
            count,
            turn: 0,
            frames,
            policy: algorithm.policy(random.fork()),
            version: Version::default(),
            actions: algorithm.actions().clone(),
            warmup_steps: settings.warmup_steps,
            random,
            recorder: Recorder::new(settings, &first),
            quota: algorithm
                .rounds()
                .and_then(|rounds| rounds.max_episode_steps)
                .map(|most| EpisodeQuota::new(count, most)),
        })
    }

    /// `None` if the environments cannot give their state.
    pub fn state(&mut self) -> Option<PlayerState> {
        Some(PlayerState {
            envs: self.envs.state()?,
            turn: self.turn,
            frames: self.frames.clone(),
            random: self.random.clone(),
            policy_random: self.policy.random().clone(),
            recorder: self.recorder.state(),
        })
    }

    pub fn restore(&mut self, state: PlayerState) -> Result<(), Invalid> {
        require!(self.envs.restore(&state.envs), "the checkpoint's environments do not fit this actor's");
        (self.turn, self.frames, self.random, *self.policy.random()) =
            (state.turn, state.frames, state.random, state.policy_random);
        self.recorder.restore(state.recorder);
        Ok(())
    }

    pub fn version(&self) -> Version {
        self.version
    }

    /// A whole episode keeps one version, so any that are open are given up: their round went on without them.
    pub fn load(&mut self, version: Version, snapshot: &[u8]) -> Result<(), ActorError> {
        self.policy.load(&Snapshot::decode(snapshot)?)?;
        self.version = version;
        Ok(self.reset(self.quota.as_ref().map_or_else(Vec::new, EpisodeQuota::open))?)
    }

    /// Steps up to `most` environments once each, `env_steps` into the run. Returns how many.
    pub fn step(&mut self, env_steps: u64, most: u64) -> Result<u64, EnvError> {
        let random_steps_left = self.warmup_steps.saturating_sub(env_steps);
        let envs = self.next_envs(if random_steps_left > 0 { most.min(random_steps_left) } else { most });
        let (columns, version) = match (envs.len(), random_steps_left) {
            (0, _) => return Ok(0),
            (rows, 0) => (self.policy.act_for_replay(&self.frames.columns(&envs), rows, env_steps), self.version),
            (rows, _) => ((self.actions.random(rows, &mut self.random), Vec::new()), Version::default()),
        };
        let outcomes = self.envs.step(&envs, &columns.0)?;
        let mut ended = Vec::new();
        for ((&env, chosen), mut outcome) in envs.iter().zip(Chosen::rows(&columns, envs.len(), version)).zip(outcomes)
        {
            self.quota.iter_mut().for_each(|quota| quota.count_step(env, &mut outcome.ending));
            match (self.recorder.record(env, &chosen, &outcome), outcome.ending) {
                (Ending::Continues, _) => self.frames.push(env, &outcome.observation),
                // A lost life ends the episode for replay while the game goes on.
                (_, Ending::Continues) => self.restart(env, &outcome.observation),
                _ => ended.push(env),
            }
        }
        self.reset(ended).map(|()| envs.len() as u64)
    }

    fn next_envs(&mut self, most: u64) -> Vec<usize> {
        let rows = most.min(self.count as u64) as usize;
        if let Some(quota) = &mut self.quota {
            return quota.begin().into_iter().take(rows).collect();
        }
        let envs = (0..rows).map(|row| (self.turn + row) % self.count).collect();
        self.turn = (self.turn + rows) % self.count;
        envs
    }

    fn reset(&mut self, envs: Vec<usize>) -> Result<(), EnvError> {
        if !envs.is_empty() {
            let firsts = self.envs.reset(&envs.iter().map(|&env| (env, None)).collect::<Vec<_>>())?;
            firsts.iter().zip(envs).for_each(|(first, env)| self.restart(env, first));
        }
        Ok(())
    }

    fn restart(&mut self, env: usize, first: &Observation) {
        self.frames.restart(env, first);
        self.recorder.restart(env, first);
        self.quota.iter_mut().for_each(|quota| quota.end(env));
    }
}
