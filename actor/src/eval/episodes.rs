//! Playing a number of whole episodes, several at once.

use covey_agents::{Random, Stream};
use covey_proto::Ending;
use tokio_util::sync::CancellationToken;

use crate::env::{EnvError, Environments, Observation, Outcome};
use crate::frame_stack::Frames;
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

/// `act` gives the action column, and a note on each row. Returns how many episodes were cut off.
pub fn play_episodes<Note>(
    envs: &mut dyn Environments,
    (settings, stop): (&ActingSettings, &CancellationToken),
    episodes: usize,
    mut act: impl FnMut(&[Vec<u8>], usize) -> (Vec<u8>, Vec<Note>),
    mut watch: impl FnMut(Event<'_, Note>),
) -> Result<usize, EnvError> {
    let eval = settings.eval;
    let mut seeds = Random::new(settings.seed, Stream::Evaluation);
    // Each environment's episode, and its steps so far.
    let mut playing = vec![(0, 0); eval.envs];
    let mut frames = Frames::new(eval.envs, settings.frame_stack);
    let (mut idle, mut busy): (Vec<usize>, Vec<usize>) = ((0..eval.envs).collect(), Vec::new());
    let mut begun = 0;
    let mut cut_short = 0;

    loop {
        let starting: Vec<_> = idle.drain(..).take(episodes - begun).map(|env| (env, Some(seeds.env_seed()))).collect();
        if !starting.is_empty() {
            for (first, &(env, _)) in envs.reset(&starting)?.iter().zip(&starting) {
                frames.restart(env, first);
                (playing[env], begun) = ((begun, 0), begun + 1);
                busy.push(env);
                watch(Event::Began(first));
            }
        }
        if busy.is_empty() {
            return Ok(cut_short);
        }
        if stop.is_cancelled() {
            return Err(EnvError::failed(&settings.env, "stopped in an evaluation"));
        }
        let (actions, notes) = act(&frames.columns(&busy), busy.len());
        let outcomes = envs.step(&busy, &actions)?;
        let played = actions.chunks(actions.len() / busy.len()).zip(notes);
        for ((env, outcome), (action, note)) in std::mem::take(&mut busy).into_iter().zip(&outcomes).zip(played) {
            let (episode, steps) = &mut playing[env];
            frames.push(env, &outcome.observation);
            watch(Event::Stepped { episode: *episode, action, note, outcome });
            *steps += 1;
            let goes_on = outcome.ending == Ending::Continues;
            let is_too_long = goes_on && *steps >= eval.max_steps;
            cut_short += usize::from(is_too_long);
            if goes_on && !is_too_long { busy.push(env) } else { idle.push(env) }
        }
    }
}
