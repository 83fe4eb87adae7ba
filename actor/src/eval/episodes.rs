//! Playing a number of whole episodes, several at once.

use covey_agents::{Random, Stream};
use covey_proto::Ending;
use tokio_util::sync::CancellationToken;

use crate::collect::actions::ChosenAction;
use crate::env::{Absence, EnvError, Environments, Observation, Outcome};
use crate::eval::progress::{EvaluationProgress, ProgressReporter};
use crate::frame_stack::FrameStack;
use crate::settings::ActingSettings;

pub enum Event<'a, Note> {
    /// Episodes are numbered from 0, in the order in which they first begin. One whose copy had to be restarted begins
    /// again, and its earlier steps do not count. In a game each agent has an episode, with no steps if it never joins.
    Began {
        episode: usize,
        first: &'a Observation,
    },
    Stepped {
        episode: usize,
        action: &'a [u8],
        note: Note,
        outcome: &'a Outcome,
    },
}

/// Starts the entry of an episode that has begun, or begun again.
pub fn begin_entry<T>(entries: &mut Vec<T>, episode: usize, entry: T) {
    match entries.get_mut(episode) {
        Some(earlier) => *earlier = entry,
        None => entries.push(entry),
    }
}

/// The episode that one environment is playing.
#[derive(Clone, Copy, Default)]
struct OpenEpisode {
    number: usize,
    steps: u64,
}

/// The environments in which episodes are played, and who follows along.
pub struct Arena {
    pub envs: Box<dyn Environments>,
    pub settings: ActingSettings,
    /// The size of the policy's memory state.
    pub state_bytes: usize,
    pub stop: CancellationToken,
    pub progress: ProgressReporter,
}

impl Arena {
    /// The number of agents in each game, which is 1 in an environment that is none.
    pub fn agents(&self) -> usize {
        let traits = self.envs.traits();
        traits.vector_size.filter(|_| traits.has_agents).unwrap_or(1)
    }

    /// `act` takes the frames and the environments to act in. It gives each one's action, and a note that `on_event`
    /// gets with that step. Returns how many episodes were cut off at `eval.max_steps`.
    pub fn play<Note>(
        &mut self,
        games: usize,
        mut act: impl FnMut(&FrameStack, &[usize]) -> (Vec<ChosenAction>, Vec<Note>),
        mut on_event: impl FnMut(Event<'_, Note>),
    ) -> Result<usize, EnvError> {
        let agents = self.agents();
        let episodes = games * agents;
        let Self { envs, settings, state_bytes, stop, progress } = self;
        let vector_size = envs.traits().vector_size;
        let env_count = vector_size.unwrap_or(settings.eval.envs);
        let mut seeds = Random::new(settings.seed, Stream::Evaluation);
        let mut open_episodes = vec![OpenEpisode::default(); env_count];
        let mut frames = FrameStack::new(env_count, settings.frame_stack, *state_bytes);
        let mut idle: Vec<usize> = (0..env_count).collect();
        let mut busy: Vec<usize> = Vec::new();
        let mut begun = 0;
        let mut cut_off = 0;

        loop {
            // A vector environment resets all of its copies together.
            if !idle.is_empty() && (vector_size.is_none() || busy.is_empty()) {
                let starting = idle.drain(..).take(episodes - begun);
                let starting: Vec<_> = starting.map(|env| (env, Some(seeds.env_seed()))).collect();
                let firsts = envs.reset(&starting).map_err(|error| error.beside_other_copies("the evaluation"))?;
                for (first, &(env, _)) in firsts.iter().zip(&starting) {
                    frames.reset(env, first);
                    open_episodes[env] = OpenEpisode { number: begun, steps: 0 };
                    on_event(Event::Began { episode: begun, first });
                    begun += 1;
                    busy.push(env);
                }
            }
            let Some(steps) = busy.iter().map(|&env| open_episodes[env].steps).max() else {
                progress.finish();
                return Ok(cut_off);
            };
            let max_steps = envs.time_limit().unwrap_or(u64::MAX).min(settings.eval.max_steps);
            progress.report(EvaluationProgress {
                ended: (begun - busy.len()) / agents,
                episodes: games,
                steps,
                max_steps,
            });
            if stop.is_cancelled() {
                return Err(EnvError::failed(settings.env_label(), "stopped in an evaluation"));
            }

            let stepped = std::mem::take(&mut busy);
            let (chosen, notes) = act(&frames, &stepped);
            // A game's agents are cut off together, so that none plays on without the policy.
            let is_game_cut_off = agents > 1 && steps + 1 >= settings.eval.max_steps;
            let steps = envs.advance(&stepped, &ChosenAction::column(&chosen))?;
            for ((env, ChosenAction { action, state, .. }), (step, note)) in
                stepped.into_iter().zip(&chosen).zip(steps.iter().zip(notes))
            {
                let episode = &mut open_episodes[env];
                let mut has_ended = step.absence == Some(Absence::OutOfThisGame);
                if let Some(outcome) = &step.outcome {
                    frames.push(env, &outcome.observation, state);
                    on_event(Event::Stepped { episode: episode.number, action, note, outcome });
                    episode.steps += 1;
                    has_ended = outcome.ending != Ending::Continues;
                } else if let Some(first) = &step.next_episode {
                    frames.reset(env, first);
                    on_event(Event::Began { episode: episode.number, first });
                    episode.steps = 0;
                }
                if has_ended || is_game_cut_off || episode.steps >= settings.eval.max_steps {
                    cut_off += usize::from(!has_ended);
                    idle.push(env);
                } else {
                    busy.push(env);
                }
            }
        }
    }
}
