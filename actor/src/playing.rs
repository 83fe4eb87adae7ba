//! Stepping environments with the current policy, and recording what happens.

use covey_agents::{ActionSpace, Algorithm, Mode, Policy, Random, Snapshot, Stream};
use covey_proto::{Ending, Invalid, Version, require};
use serde::{Deserialize, Serialize};

use crate::frames::Frames;
use crate::recorder::{Recorder, RecorderState};
use crate::{ActingSettings, EnvError, Environments, Observation};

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

    pub fn load(&mut self, version: Version, snapshot: &[u8]) -> Result<(), Invalid> {
        self.policy.load(&Snapshot::decode(snapshot)?)?;
        self.version = version;
        Ok(())
    }

    /// Steps up to `most` environments once each, `env_steps` into the run. Returns how many.
    pub fn step(&mut self, env_steps: u64, most: u64) -> Result<u64, EnvError> {
        let random_steps_left = self.warmup_steps.saturating_sub(env_steps);
        let rows =
            most.min(self.count as u64).min(if random_steps_left > 0 { random_steps_left } else { most }) as usize;
        let chosen: Vec<usize> = (0..rows).map(|row| (self.turn + row) % self.count).collect();
        self.turn = (self.turn + rows) % self.count;

        let (actions, version) = match random_steps_left {
            0 => (self.policy.act(&self.frames.columns(&chosen), rows, Mode::Explore { env_steps }), self.version),
            _ => (self.actions.random(rows, &mut self.random), Version::default()),
        };
        let outcomes = self.envs.step(&chosen, &actions)?;

        let mut ended = Vec::new();
        for ((&env, action), outcome) in chosen.iter().zip(actions.chunks(actions.len() / rows)).zip(&outcomes) {
            match (self.recorder.record(env, action, outcome, version), outcome.ending) {
                (Ending::Continues, _) => self.frames.push(env, &outcome.observation),
                // A lost life ends the episode for replay while the game goes on.
                (_, Ending::Continues) => self.restart(env, &outcome.observation),
                _ => ended.push((env, None)),
            }
        }
        if !ended.is_empty() {
            for (first, &(env, _)) in self.envs.reset(&ended)?.iter().zip(&ended) {
                self.restart(env, first);
            }
        }
        Ok(rows as u64)
    }

    fn restart(&mut self, env: usize, first: &Observation) {
        self.frames.restart(env, first);
        self.recorder.restart(env, first);
    }
}
