//! Measuring a policy on episodes of its own, which never enter replay.

use covey_agents::{Algorithm, Mode, Policy, Random, Snapshot, Stream};
use covey_proto::{Ending, Invalid, Segment};
use tokio_util::sync::CancellationToken;

use crate::frames::Frames;
use crate::{ActingSettings, EnvError, Environments};

pub struct Evaluator {
    envs: Box<dyn Environments>,
    policy: Box<dyn Policy>,
    settings: ActingSettings,
    stop: CancellationToken,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Evaluation {
    /// Undiscounted and unclipped, one for each episode.
    pub returns: Vec<f64>,
}

impl Evaluation {
    pub fn mean(&self) -> f64 {
        self.returns.iter().sum::<f64>() / self.returns.len() as f64
    }

    /// Of the episodes, not of their mean.
    pub fn deviation(&self) -> f64 {
        let mean = self.mean();
        (self.returns.iter().map(|earned| (earned - mean).powi(2)).sum::<f64>() / self.returns.len() as f64).sqrt()
    }
}

/// An episode in progress.
#[derive(Clone, Copy, Default)]
struct Playing {
    episode: usize,
    steps: u64,
}

impl Evaluator {
    pub fn new(
        envs: Box<dyn Environments>,
        settings: ActingSettings,
        algorithm: &Algorithm,
        stop: CancellationToken,
    ) -> Self {
        Self { policy: algorithm.policy(Random::new(settings.seed, Stream::Evaluation)), envs, settings, stop }
    }

    pub fn load(&mut self, snapshot: &Snapshot) -> Result<(), Invalid> {
        self.policy.load(snapshot)
    }

    /// Plays `eval.episodes` episodes to their ends, so that short ones are not favoured. Episode
    /// k has the same seed in every evaluation of a run.
    pub fn evaluate(&mut self) -> Result<Evaluation, EnvError> {
        self.play(None)
    }

    /// The same, and each episode as one segment.
    pub fn record(&mut self) -> Result<(Evaluation, Vec<Segment>), EnvError> {
        let mut episodes = Vec::new();
        Ok((self.play(Some(&mut episodes))?, episodes))
    }

    fn play(&mut self, mut record: Option<&mut Vec<Segment>>) -> Result<Evaluation, EnvError> {
        let eval = self.settings.eval;
        let mut seeds = Random::new(self.settings.seed, Stream::Evaluation);
        let mut returns = Vec::with_capacity(eval.episodes);
        let mut playing = vec![Playing::default(); eval.envs];
        let mut frames = Frames::new(eval.envs, self.settings.frame_stack);
        let (mut idle, mut busy): (Vec<usize>, Vec<usize>) = ((0..eval.envs).collect(), Vec::new());
        let mut cut_short = 0;

        loop {
            let starting: Vec<_> =
                idle.drain(..).take(eval.episodes - returns.len()).map(|env| (env, Some(seeds.env_seed()))).collect();
            if !starting.is_empty() {
                for (first, &(env, _)) in self.envs.reset(&starting)?.iter().zip(&starting) {
                    frames.restart(env, first);
                    playing[env] = Playing { episode: returns.len(), steps: 0 };
                    record
                        .iter_mut()
                        .for_each(|episodes| episodes.push(Segment::starting_at(returns.len() as u64, 0, first)));
                    returns.push(0.0);
                    busy.push(env);
                }
            }
            if busy.is_empty() {
                break;
            }
            if self.stop.is_cancelled() {
                return Err(EnvError::failed(&self.settings.env, "stopped in an evaluation"));
            }
            let actions = self.policy.act(&frames.columns(&busy), busy.len(), Mode::Evaluate);
            let outcomes = self.envs.step(&busy, &actions)?;
            let played = actions.chunks(actions.len() / busy.len());
            for ((env, outcome), action) in std::mem::take(&mut busy).into_iter().zip(outcomes).zip(played) {
                if let Some(episode) = record.as_mut().map(|episodes| &mut episodes[playing[env].episode]) {
                    episode.push(&[action, &(outcome.reward as f32).to_le_bytes()], &outcome.observation);
                    episode.header.ending =
                        if outcome.ending == Ending::Terminated { Ending::Terminated } else { Ending::Truncated };
                }
                frames.push(env, &outcome.observation);
                returns[playing[env].episode] += outcome.reward;
                playing[env].steps += 1;
                let goes_on = outcome.ending == Ending::Continues;
                let is_too_long = goes_on && playing[env].steps >= eval.max_steps;
                cut_short += usize::from(is_too_long);
                if goes_on && !is_too_long { busy.push(env) } else { idle.push(env) }
            }
        }
        if cut_short > 0 {
            tracing::warn!("{cut_short} evaluation episodes were cut off at eval.max_steps = {}", eval.max_steps);
        }
        Ok(Evaluation { returns })
    }
}
