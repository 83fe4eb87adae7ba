//! Playing an environment briefly, to find out what it is like and what could go wrong in training on it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use covey_agents::{ActionSpace, Random, Stream};
use covey_proto::{Ending, Field, Schema};
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::collect::random_actions::HeldAction;
use crate::collect::survey::{EpisodeLength, MAX_EPISODES, MAX_HOLD};
use crate::env::sharing::Sharing;
use crate::env::{EnvError, EnvTraits, Environments, GOAL_FIELDS, Outcome, open_environments};
use crate::eval::progress::ENDLESS_ADVICE;
use crate::eval::ranges::{FieldRange, Range};
use crate::settings::ActingSettings;

const MAX_STEPS: usize = 3000;
const MAX_TIME: Duration = Duration::from_secs(10);
/// An environment that fails before this many steps cannot be trained on at all. One that fails later is a hazard.
const MIN_STEPS: usize = 10;
/// Below this many steps a second, parallel copies are worth mentioning.
const SLOW_STEPS_PER_SECOND: f64 = 1000.0;

#[derive(Serialize)]
pub struct Inspection {
    #[serde(skip)]
    pub schema: Schema,
    #[serde(skip)]
    pub traits: EnvTraits,
    pub time_limit: Option<u64>,
    /// The random steps that were played, in one copy.
    pub steps: usize,
    pub steps_per_second: f64,
    pub close_seconds: Option<f64>,
    pub episode_lengths: Range,
    pub returns: Range,
    pub rewards: Range,
    pub observations: Vec<FieldRange>,
    pub info_keys: BTreeSet<String>,
    /// What covey deals with by itself.
    pub notes: Vec<String>,
    /// What needs the user's attention.
    pub hazards: Vec<String>,
    #[serde(skip)]
    episodes: Vec<(u64, Ending)>,
    /// In a goal task, a column of achieved goals, one of desired ones, and the rewards that came with them.
    #[serde(skip)]
    goals: ([Vec<u8>; 2], Vec<f64>),
}

impl Inspection {
    pub fn of(settings: &ActingSettings, stop: &CancellationToken) -> Result<Self, EnvError> {
        let mut envs = open_environments(settings, stop)?;
        let traits = envs.traits();
        let mut inspection = Self {
            schema: envs.schema().clone(),
            time_limit: envs.time_limit(),
            steps: 0,
            steps_per_second: 0.0,
            close_seconds: None,
            episode_lengths: Range::default(),
            returns: Range::default(),
            rewards: Range::default(),
            observations: envs.schema().observation().iter().map(FieldRange::new).collect(),
            info_keys: BTreeSet::new(),
            notes: traits.notes.clone(),
            hazards: traits.warnings.clone(),
            episodes: Vec::new(),
            goals: Default::default(),
            traits,
        };
        match inspection.play(envs.as_mut(), settings) {
            Err(error) if inspection.steps < MIN_STEPS => return Err(error),
            Err(error) => inspection.hazards.push(format!("it failed after {} steps: {error}", inspection.steps)),
            Ok(()) => {
                inspection.info_keys = envs.take_info()?.into_iter().map(|sum| sum.key).collect();
                inspection.try_goals(envs.as_mut());
                inspection.try_second_copy(settings, stop);
                inspection.try_sharing(envs.as_mut())?;
            }
        }
        inspection.review_traits();
        inspection.review_play();
        Ok(inspection)
    }

    /// What a run's own survey would find.
    pub fn episode_length(&self) -> EpisodeLength {
        EpisodeLength::of(&self.episodes[..self.episodes.len().min(MAX_EPISODES)], self.time_limit)
    }

    fn play(&mut self, envs: &mut dyn Environments, settings: &ActingSettings) -> Result<(), EnvError> {
        let unplayable = |error: covey_proto::Invalid| EnvError::bad_setting(settings.env_label(), error.0);
        let action_space = ActionSpace::of(&self.schema).map_err(unplayable)?;
        let mut random = Random::new(settings.seed, Stream::Environment);
        let mut held = HeldAction::default();
        let mut length = 0;
        let mut earned = 0.0;
        let mut observation = envs.reset(&[(0, Some(random.env_seed()))])?.remove(0);
        let started = Instant::now();
        while self.steps < MAX_STEPS && started.elapsed() < MAX_TIME {
            let step = envs.advance(&[0], &held.next(&action_space, &observation, MAX_HOLD, &mut random))?.remove(0);
            let Some(outcome) = step.outcome else {
                // The copy has been restarted, or is an agent that is not playing yet.
                observation = step.next_episode.unwrap_or(observation);
                (length, earned) = (0, 0.0);
                continue;
            };
            self.observe(&outcome);
            self.steps_per_second = self.steps as f64 / started.elapsed().as_secs_f64();
            length += 1;
            earned += outcome.reward;
            observation = outcome.observation;
            if outcome.ending != Ending::Continues {
                self.episode_lengths.add(length as f64);
                self.returns.add(std::mem::take(&mut earned));
                self.episodes.push((std::mem::take(&mut length), outcome.ending));
                observation = envs.reset(&[(0, None)])?.remove(0);
            }
        }
        Ok(())
    }

    fn observe(&mut self, outcome: &Outcome) {
        self.steps += 1;
        self.rewards.add(outcome.reward);
        for (range, row) in self.observations.iter_mut().zip(&outcome.observation) {
            range.add(row);
        }
        if let Some(fields) = self.goal_fields() {
            let (columns, rewards) = &mut self.goals;
            columns.iter_mut().zip(fields).for_each(|(column, field)| column.extend(&outcome.observation[field]));
            rewards.push(outcome.reward);
        }
    }

    fn goal_fields(&self) -> Option<[usize; 2]> {
        let fields = self.schema.observation();
        let [achieved, desired] = GOAL_FIELDS.map(|name| fields.iter().position(|field: &Field| field.name == name));
        let [achieved, desired] = [achieved?, desired?];
        (fields[achieved].row_bytes() == fields[desired].row_bytes()).then_some([achieved, desired])
    }

    fn try_goals(&mut self, envs: &mut dyn Environments) {
        let ([achieved, desired], rewards) = &self.goals;
        if rewards.is_empty() {
            return;
        }
        match envs.goal_rewards([achieved, desired]) {
            Ok(Some(computed)) => {
                let is_close = |(reward, other): (&f64, &f64)| (reward - other).abs() <= 1e-4 * (1.0 + reward.abs());
                let mut note = "it is a goal task, so replay.hindsight=0.8 may help a lot".to_owned();
                if !rewards.iter().zip(&computed).all(is_close) {
                    note += ". Part of its reward is not compute_reward's of the goals alone, and hindsight keeps that part";
                }
                self.notes.push(note);
            }
            Ok(None) => self.hazards.push("it observes goals but has no compute_reward, which hindsight needs".into()),
            Err(error) => {
                self.hazards.push(format!("hindsight cannot call compute_reward with an empty info: {error}"))
            }
        }
    }

    /// A run's actor and its evaluation each have a copy, in processes of their own.
    fn try_second_copy(&mut self, settings: &ActingSettings, stop: &CancellationToken) {
        let second = open_environments(settings, stop).and_then(|mut envs| envs.reset(&[(0, Some(0))]).map(|_| envs));
        match second {
            Ok(envs) => {
                let closing = Instant::now();
                drop(envs);
                self.close_seconds = Some(closing.elapsed().as_secs_f64());
            }
            Err(error) => self.hazards.push(format!(
                "a second copy cannot start beside the first, so train with eval.episodes=0 and one copy: {error}"
            )),
        }
    }

    fn try_sharing(&mut self, envs: &mut dyn Environments) -> Result<(), EnvError> {
        let Some(trial) = envs.try_sharing()? else { return Ok(()) };
        if trial.uses_global_generators {
            let hazard =
                "it draws from the global generator of `random` or NumPy. covey seeds those; self.np_random is surer";
            self.hazards.push(hazard.into());
        }
        let apart = "so each copy gets a process of its own";
        match trial.sharing {
            Sharing::Safe => self.notes.push("its copies can share a process".into()),
            Sharing::Interferes => self.hazards.push(format!("copies in one process disturb each other, {apart}")),
            Sharing::Unrepeatable => self.hazards.push(format!(
                "the same seed and actions give other steps each time, so no run repeats. Sharing cannot be tried, {apart}"
            )),
            Sharing::Unknown => self.notes.push(format!("whether its copies can share a process is not known, {apart}")),
        }
        Ok(())
    }

    fn review_traits(&mut self) {
        if self.traits.is_atari {
            self.notes
                .push("it is an Atari game, and gets the usual frames, stacking, clipping and eval.epsilon".into());
        }
        if let Some(dtype) = &self.traits.action_dtype {
            self.notes.push(format!("its actions are a Box of {dtype}, so they are rounded to whole numbers"));
        }
        if let Some(size) = self.traits.vector_size.filter(|_| !self.traits.has_agents) {
            self.notes.push(format!("it is a vector environment, whose {size} copies take the place of envs"));
        }
    }

    fn review_play(&mut self) {
        let steps = self.steps;
        if self.episodes.is_empty() && self.time_limit.is_none() && !self.traits.is_atari {
            self.hazards.push(format!("it has no time limit, and no episode ended in {steps} steps. {ENDLESS_ADVICE}"));
        }
        let ends_early = self.episodes.iter().any(|&(_, ending)| ending == Ending::Terminated);
        if self.rewards.min == self.rewards.max && (self.rewards.max == 0.0 || !ends_early) {
            self.hazards.push(format!(
                "all {steps} random steps earned {}, so learning must wait until a reward is found",
                self.rewards.max
            ));
        }
        if self.steps_per_second < SLOW_STEPS_PER_SECOND && self.traits.vector_size.is_none() {
            self.notes.push("it is slow, so --envs N steps N copies at once, in processes of their own".into());
        }
    }
}
