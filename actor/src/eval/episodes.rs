//! Playing a number of whole episodes, several at once.

use covey_agents::{Random, Stream};
use covey_proto::Ending;
use tokio_util::sync::CancellationToken;

use crate::env::{EnvError, Environments, Observation, Outcome};
use crate::frame_stack::FrameStack;
use crate::settings::ActingSettings;

pub enum Event<'a, Note> {
    /// Episodes are numbered from 0, in the order in which they begin.
    Began(&'a Observation),
    Stepped {
        episode: usize,
        action: &'a [u8],
        note: Note,
        outcome: &'a Outcome,
    },
}

/// The episode that one environment is playing.
#[derive(Clone, Copy, Default)]
struct OpenEpisode {
    number: usize,
    steps: u64,
}

/// `act` takes a batch of observations and its size. It gives the action column, and for each row a note that
/// `on_event` gets with that step. Returns how many episodes were cut off at `eval.max_steps`.
pub fn play_episodes<Note>(
    envs: &mut dyn Environments,
    settings: &ActingSettings,
    stop: &CancellationToken,
    episodes: usize,
    mut act: impl FnMut(&[Vec<u8>], usize) -> (Vec<u8>, Vec<Note>),
    mut on_event: impl FnMut(Event<'_, Note>),
) -> Result<usize, EnvError> {
    let eval = settings.eval;
    let mut seeds = Random::new(settings.seed, Stream::Evaluation);
    let mut open_episodes = vec![OpenEpisode::default(); eval.envs];
    let mut frames = FrameStack::new(eval.envs, settings.frame_stack);
    let mut idle: Vec<usize> = (0..eval.envs).collect();
    let mut busy: Vec<usize> = Vec::new();
    let mut begun = 0;
    let mut cut_off = 0;

    loop {
        let starting: Vec<_> = idle.drain(..).take(episodes - begun).map(|env| (env, Some(seeds.env_seed()))).collect();
        if !starting.is_empty() {
            for (first, &(env, _)) in envs.reset(&starting)?.iter().zip(&starting) {
                frames.reset(env, first);
                open_episodes[env] = OpenEpisode { number: begun, steps: 0 };
                begun += 1;
                busy.push(env);
                on_event(Event::Began(first));
            }
        }
        if busy.is_empty() {
            return Ok(cut_off);
        }
        if stop.is_cancelled() {
            return Err(EnvError::failed(&settings.env, "stopped in an evaluation"));
        }

        let stepped = std::mem::take(&mut busy);
        let (actions, notes) = act(&frames.columns(&stepped), stepped.len());
        let outcomes = envs.step(&stepped, &actions)?;
        let action_bytes = actions.len() / stepped.len();
        for (row, (outcome, note)) in outcomes.iter().zip(notes).enumerate() {
            let env = stepped[row];
            let action = &actions[row * action_bytes..][..action_bytes];
            let episode = &mut open_episodes[env];
            frames.push(env, &outcome.observation);
            on_event(Event::Stepped { episode: episode.number, action, note, outcome });
            episode.steps += 1;
            if outcome.ending != Ending::Continues {
                idle.push(env);
            } else if episode.steps >= eval.max_steps {
                cut_off += 1;
                idle.push(env);
            } else {
                busy.push(env);
            }
        }
    }
}
