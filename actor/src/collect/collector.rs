//! Stepping environments with the current policy, and recording what happens.

use std::collections::VecDeque;

use covey_agents::{ActionSpace, Algorithm, Decision, Mode, Policy, Random, Snapshot, Stream};
use covey_proto::{Ending, Invalid, Version, require, v1};
use serde::{Deserialize, Serialize};

use crate::collect::actions::ChosenAction;
use crate::collect::episode_quota::EpisodeQuota;
use crate::collect::random_actions::HeldAction;
use crate::collect::recorder::{Recorder, RecorderState};
use crate::collect::warmup::{RewardsSeen, Warmup};
use crate::env::{EnvError, Environments, Observation, Outcome, Step};
use crate::error::ActorError;
use crate::frame_stack::FrameStack;
use crate::settings::ActingSettings;

pub struct Collector {
    envs: Box<dyn Environments>,
    env_count: usize,
    /// A vector environment steps all of its copies at once, whatever the allowance, and resets them by itself.
    is_vector: bool,
    /// The steps that went beyond the allowance, with their environments. They are recorded first in the next.
    unrecorded: VecDeque<(usize, ChosenAction, Step)>,
    /// The environment whose turn is next when a batch has no room for all.
    turn: usize,
    frames: FrameStack,
    policy: Box<dyn Policy>,
    version: Version,
    action_space: ActionSpace,
    warmup: Warmup,
    warmup_hold: u32,
    /// Each environment's random action, during the warm-up.
    held: Vec<HeldAction>,
    random: Random,
    pub recorder: Recorder,
    /// Only a run on whole episodes has a quota.
    pub quota: Option<EpisodeQuota>,
}

/// All that a collector needs, besides the weights, to go on exactly as it would have.
#[derive(Serialize, Deserialize)]
pub struct CollectorState {
    envs: ciborium::Value,
    turn: usize,
    frames: FrameStack,
    random: Random,
    policy_random: Random,
    #[serde(default)]
    held: Vec<HeldAction>,
    #[serde(default)]
    rewards_seen: RewardsSeen,
    recorder: RecorderState,
}

impl Collector {
    pub fn new(
        mut envs: Box<dyn Environments>,
        settings: &ActingSettings,
        algorithm: &Algorithm,
        actor: u32,
    ) -> Result<Self, EnvError> {
        let mut random = Random::new(settings.seed, Stream::Actor(actor));
        let vector_size = envs.traits().vector_size;
        let env_count = vector_size.unwrap_or(settings.envs);
        let max_episode_steps = algorithm.rounds().and_then(|rounds| rounds.max_episode_steps);
        if vector_size.is_some() && max_episode_steps.is_some() {
            let problem = "it is a vector environment, whose copies cannot wait for a round of whole episodes to end; \
                           name a single copy with --env, and their number with --envs";
            return Err(EnvError::bad_setting(settings.env_label(), problem));
        }
        let seeded_envs: Vec<_> = (0..env_count).map(|env| (env, Some(random.env_seed()))).collect();
        let first_observations = envs.reset(&seeded_envs)?;
        let mut frames = FrameStack::new(env_count, settings.frame_stack, algorithm.state_bytes());
        for (env, observation) in first_observations.iter().enumerate() {
            frames.reset(env, observation);
        }
        Ok(Self {
            envs,
            env_count,
            is_vector: vector_size.is_some(),
            unrecorded: VecDeque::new(),
            turn: 0,
            frames,
            policy: algorithm.policy(random.fork()),
            version: Version::default(),
            action_space: algorithm.actions().clone(),
            warmup: Warmup::new(settings),
            warmup_hold: settings.warmup_hold,
            held: vec![HeldAction::default(); env_count],
            random,
            recorder: Recorder::new(settings, &first_observations),
            quota: max_episode_steps.map(|max_steps| EpisodeQuota::new(env_count, max_steps)),
        })
    }

    /// Returns `None` if the environments cannot give their state.
    pub fn state(&mut self) -> Option<CollectorState> {
        Some(CollectorState {
            envs: self.envs.state()?,
            turn: self.turn,
            frames: self.frames.clone(),
            random: self.random.clone(),
            policy_random: self.policy.random().clone(),
            held: self.held.clone(),
            rewards_seen: self.warmup.seen,
            recorder: self.recorder.state(),
        })
    }

    pub fn restore(&mut self, state: CollectorState) -> Result<(), Invalid> {
        require!(self.envs.restore(&state.envs), "the checkpoint's environments do not fit this actor's");
        self.turn = state.turn;
        self.frames = state.frames;
        self.random = state.random;
        *self.policy.random() = state.policy_random;
        self.held = state.held;
        self.held.resize(self.env_count, HeldAction::default());
        self.warmup.seen = state.rewards_seen;
        self.recorder.restore(state.recorder);
        Ok(())
    }

    pub fn env_count(&self) -> usize {
        self.env_count
    }

    pub fn take_info(&mut self) -> Result<Vec<v1::InfoSum>, EnvError> {
        self.envs.take_info()
    }

    pub fn version(&self) -> Version {
        self.version
    }

    /// Loads new parameters. A whole episode keeps one version, so any that are open are given up: their round went
    /// on without them.
    pub fn load(&mut self, version: Version, snapshot: &[u8]) -> Result<(), ActorError> {
        self.policy.load(&Snapshot::decode(snapshot)?)?;
        self.version = version;
        if let Some(quota) = &self.quota {
            self.reset(&quota.open())?;
        }
        Ok(())
    }

    /// Records up to `max_steps` steps, at most one of each environment, `env_steps` into the run. Returns how many,
    /// which is 0 only if no environment may step.
    pub fn step(&mut self, env_steps: u64, max_steps: u64) -> Result<u64, EnvError> {
        if !self.unrecorded.is_empty() {
            let recorded = self.record(max_steps)?;
            // Older parameters chose those actions, and a round would drop any segment that held one.
            self.recorder.close_segments(Ending::Continues);
            if recorded > 0 {
                return Ok(recorded);
            }
        }
        loop {
            self.play(env_steps, max_steps)?;
            let is_idle = self.unrecorded.is_empty();
            let recorded = self.record(max_steps)?;
            if recorded > 0 || is_idle {
                return Ok(recorded);
            }
        }
    }

    /// Gives the next environments an action each.
    fn play(&mut self, env_steps: u64, max_steps: u64) -> Result<(), EnvError> {
        let warmup_steps_left = self.warmup.steps_left(env_steps);
        let is_warmup = warmup_steps_left > 0;
        let envs = self.next_envs(if is_warmup { max_steps.min(warmup_steps_left) } else { max_steps });
        let batch_size = envs.len();
        if batch_size == 0 {
            return Ok(());
        }
        // A policy with memory follows the warm-up too.
        let decision = if is_warmup && !self.frames.has_memory() {
            Decision::default()
        } else {
            self.policy.decide(&self.frames.columns(&envs), batch_size, Mode::Explore { env_steps })
        };
        let mut chosen: Vec<_> = ChosenAction::rows(decision, batch_size, self.version).collect();
        if is_warmup {
            for (&env, chosen) in envs.iter().zip(&mut chosen) {
                let space = &self.action_space;
                chosen.overrule(
                    self.held[env].next(space, self.frames.of(env), self.warmup_hold, &mut self.random),
                    space,
                );
            }
        }
        let steps = self.envs.advance(&envs, &ChosenAction::column(&chosen))?;
        self.unrecorded
            .extend(envs.into_iter().zip(chosen).zip(steps).map(|((env, chosen), step)| (env, chosen, step)));
        Ok(())
    }

    /// Records up to `max_steps` of what was played, and begins the episodes that follow. A reset is not a step.
    fn record(&mut self, max_steps: u64) -> Result<u64, EnvError> {
        let mut recorded = 0;
        let mut ended_envs = Vec::new();
        while recorded < max_steps
            && let Some((env, chosen, Step { outcome, next_episode, .. })) = self.unrecorded.pop_front()
        {
            let has_ended = outcome.is_some_and(|outcome| {
                recorded += 1;
                self.record_outcome(env, &chosen, outcome)
            });
            match next_episode {
                Some(first) => self.begin_episode(env, &first),
                None if has_ended && !self.is_vector => ended_envs.push(env),
                None => {}
            }
        }
        self.reset(&ended_envs)?;
        Ok(recorded)
    }

    /// Returns whether the environment's episode has ended.
    fn record_outcome(&mut self, env: usize, chosen: &ChosenAction, mut outcome: Outcome) -> bool {
        self.warmup.observe(outcome.reward, outcome.ending);
        if let Some(quota) = &mut self.quota {
            quota.count_step(env, &mut outcome.ending);
        }
        let ending_in_replay = self.recorder.record(env, chosen, &outcome);
        if ending_in_replay == Ending::Continues {
            self.frames.push(env, &outcome.observation, &chosen.state);
        } else if outcome.ending == Ending::Continues {
            // A lost life ends the episode for replay while the game goes on.
            self.begin_episode(env, &outcome.observation);
        }
        outcome.ending != Ending::Continues
    }

    /// The environments to step next, at most `limit` of them.
    fn next_envs(&mut self, limit: u64) -> Vec<usize> {
        let limit = if self.is_vector { u64::MAX } else { limit };
        let batch_size = limit.min(self.env_count as u64) as usize;
        if let Some(quota) = &mut self.quota {
            return quota.begin().into_iter().take(batch_size).collect();
        }
        let envs = (0..batch_size).map(|row| (self.turn + row) % self.env_count).collect();
        self.turn = (self.turn + batch_size) % self.env_count;
        envs
    }

    fn reset(&mut self, envs: &[usize]) -> Result<(), EnvError> {
        if envs.is_empty() {
            return Ok(());
        }
        let unseeded_envs: Vec<_> = envs.iter().map(|&env| (env, None)).collect();
        let first_observations = self.envs.reset(&unseeded_envs)?;
        for (&env, observation) in envs.iter().zip(&first_observations) {
            self.begin_episode(env, observation);
        }
        Ok(())
    }

    fn begin_episode(&mut self, env: usize, first: &Observation) {
        self.frames.reset(env, first);
        self.held[env] = HeldAction::default();
        self.recorder.begin_episode(env, first);
        if let Some(quota) = &mut self.quota {
            quota.end(env);
        }
    }
}
