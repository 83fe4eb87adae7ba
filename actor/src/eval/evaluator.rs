//! Measuring a policy on episodes of its own, which never enter replay.

use covey_agents::{ActionSpace, Algorithm, Mode, Policy, Probe, Random, Snapshot, Stream};
use covey_proto::{Ending, Invalid, Segment, Version};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::collect::actions::ChosenAction;
use crate::env::{EnvError, Environments};
use crate::eval::bias::{Bias, ProbedStep};
use crate::eval::episodes::{Arena, Event, begin_entry};
use crate::eval::progress::{ENDLESS_ADVICE, EvaluationProgress, ProgressReporter};
use crate::eval::scores::Evaluation;
use crate::frame_stack::FrameStack;
use crate::settings::ActingSettings;

pub struct Evaluator {
    arena: Arena,
    policy: Box<dyn Policy>,
    action_space: ActionSpace,
    mean_length: f64,
}

/// What one episode has come to so far.
#[derive(Default)]
struct Tally {
    earned: f64,
    steps: u64,
    succeeded: Option<bool>,
}

impl Evaluator {
    pub fn new(
        envs: Box<dyn Environments>,
        settings: ActingSettings,
        algorithm: &Algorithm,
        stop: CancellationToken,
    ) -> Self {
        // An Atari game has a limit of its own.
        let may_be_endless = envs.time_limit().is_none() && !envs.traits().is_atari;
        let progress = ProgressReporter { sender: watch::Sender::default(), may_be_endless };
        Self {
            policy: algorithm.policy(Random::new(settings.seed, Stream::Evaluation)),
            action_space: algorithm.actions().clone(),
            arena: Arena { envs, settings, state_bytes: algorithm.state_bytes(), stop, progress },
            mean_length: 0.0,
        }
    }

    pub fn load(&mut self, snapshot: &Snapshot) -> Result<(), Invalid> {
        self.policy.load(snapshot)
    }

    /// Plays `eval.episodes` episodes to their ends, so that short ones are not favoured. Episode
    /// k has the same seed in every evaluation of a run. The return of a game is the mean over its agents.
    pub fn evaluate(&mut self) -> Result<Evaluation, EnvError> {
        self.play(|_| {})
    }

    /// Makes later evaluations play other episodes than the run's. A policy that was picked for its score on those
    /// owes part of that score to luck.
    pub fn use_fresh_episodes(&mut self) {
        let seed = &mut self.arena.settings.seed;
        *seed = Random::new(*seed, Stream::Evaluation).seed();
    }

    /// The mean number of steps in the latest evaluation's episodes.
    pub fn mean_length(&self) -> f64 {
        self.mean_length
    }

    /// It holds `None` between evaluations.
    pub fn progress(&self) -> watch::Receiver<Option<EvaluationProgress>> {
        self.arena.progress.sender.subscribe()
    }

    /// Does [`Self::evaluate`], and also returns each episode as one segment.
    pub fn record(&mut self) -> Result<(Evaluation, Vec<Segment>), EnvError> {
        let mut episodes: Vec<Segment> = Vec::new();
        let evaluation = self.play(|event| match event {
            Event::Began { episode, first } => {
                begin_entry(&mut episodes, episode, Segment::starting_at(episode as u64, 0, first));
            }
            Event::Stepped { episode, action, outcome, .. } => {
                let segment = &mut episodes[episode];
                segment.push(&[action, &(outcome.reward as f32).to_le_bytes()], &outcome.observation);
                segment.header.ending =
                    if outcome.ending == Ending::Terminated { Ending::Terminated } else { Ending::Truncated };
            }
        })?;
        episodes.retain(|episode| episode.header.steps > 0);
        Ok((evaluation, episodes))
    }

    /// Completes the video, if one is being made.
    pub fn finish(mut self) -> Result<(), EnvError> {
        self.arena.envs.finish()
    }

    /// Plays further episodes as the probe's critic expects them to be played, which may be at random.
    pub fn probe(&mut self, probe: &Probe) -> Result<Option<Bias>, EnvError> {
        let settings = self.arena.settings.clone();
        let mut episodes = Vec::<Vec<ProbedStep>>::new();
        let mut random = Random::new(settings.seed, Stream::Evaluation).fork();
        let count = settings.eval.probe_episodes.min(settings.eval.episodes);
        let act = |frames: &FrameStack, envs: &[usize]| {
            let (decision, predictions) = probe.decide(&frames.columns(envs), envs.len(), &mut random);
            (ChosenAction::rows(decision, envs.len(), Version::default()).collect(), predictions)
        };
        self.arena.play(count, act, |event| match event {
            Event::Began { episode, .. } => begin_entry(&mut episodes, episode, Vec::new()),
            Event::Stepped { episode, outcome, note: predicted, .. } => {
                let (reward, ending) = outcome.as_in_replay(&settings);
                episodes[episode].push(ProbedStep {
                    predicted,
                    reward: probe.utility(reward),
                    is_terminal: ending == Ending::Terminated,
                });
            }
        })?;
        let bias = Bias::of(&episodes, probe.gamma());
        Ok(bias.map(|bias| Bias { predicted: bias.predicted + probe.value_offset(), ..bias }))
    }

    fn play(&mut self, mut on_event: impl FnMut(Event<'_, ()>)) -> Result<Evaluation, EnvError> {
        let ActingSettings { eval, seed, .. } = self.arena.settings;
        if eval.episodes == 0 {
            return Err(EnvError::bad_setting(self.arena.settings.env_label(), "eval.episodes is 0; play at least 1"));
        }
        let mut tallies = Vec::new();
        *self.policy.random() = Random::new(seed, Stream::Noise);
        let mut random = Random::new(seed, Stream::Noise).fork();
        let act = |frames: &FrameStack, envs: &[usize]| {
            let decision = self.policy.decide(&frames.columns(envs), envs.len(), Mode::Evaluate);
            let mut chosen: Vec<_> = ChosenAction::rows(decision, envs.len(), Version::default()).collect();
            for (&env, chosen) in envs.iter().zip(&mut chosen) {
                if eval.epsilon > 0.0 && random.uniform(0.0, 1.0) < eval.epsilon {
                    chosen.overrule(self.action_space.random_allowed(frames.of(env), &mut random), &self.action_space);
                }
            }
            (chosen, vec![(); envs.len()])
        };
        let cut_off = self.arena.play(eval.episodes, act, |event| {
            match event {
                Event::Began { episode, .. } => begin_entry(&mut tallies, episode, Tally::default()),
                Event::Stepped { episode, outcome, .. } => {
                    let tally = &mut tallies[episode];
                    tally.earned += outcome.reward;
                    tally.steps += 1;
                    tally.succeeded = outcome.succeeded;
                }
            }
            on_event(event);
        })?;
        if cut_off > 0 {
            let is_unlimited = self.arena.envs.time_limit().is_none();
            let advice = if is_unlimited { format!(". {ENDLESS_ADVICE}") } else { String::new() };
            tracing::warn!("{cut_off} evaluation episodes were cut off at eval.max_steps = {}{advice}", eval.max_steps);
        }
        self.mean_length = mean_over_players(&tallies, |tally| tally.steps as f64);
        let games = tallies.chunks(self.arena.agents());
        Ok(Evaluation {
            returns: games.map(|agents| mean_over_players(agents, |tally| tally.earned)).collect(),
            successes: tallies.iter().filter_map(|tally| tally.succeeded).collect(),
        })
    }
}

/// An agent that never joined its game does not count.
fn mean_over_players(tallies: &[Tally], value: fn(&Tally) -> f64) -> f64 {
    let values: Vec<f64> = tallies.iter().filter(|tally| tally.steps > 0).map(value).collect();
    values.iter().sum::<f64>() / values.len().max(1) as f64
}
