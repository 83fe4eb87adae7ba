//! The [`Ratio`] shared between threads: it wakes whoever a change lets go on.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::pacing::ratio::{Allowance, Ratio, Rules};

pub struct Pacer {
    state: Mutex<State>,
    feeder: Notify,
}

struct State {
    ratio: Ratio,
    waiting: HashMap<u32, oneshot::Sender<Allowance>>,
}

impl Pacer {
    pub fn new(rules: Rules) -> Self {
        Self { state: Mutex::new(State { ratio: Ratio::new(rules), waiting: HashMap::new() }), feeder: Notify::new() }
    }

    pub fn read<T>(&self, look: impl FnOnce(&Ratio) -> T) -> T {
        look(&self.state.lock().ratio)
    }

    pub fn change<T>(&self, edit: impl FnOnce(&mut Ratio) -> T) -> T {
        let mut state = self.state.lock();
        let result = edit(&mut state.ratio);
        self.wake(&mut state);
        result
    }

    /// The actor's next allowance. The sender is dropped once the run has all its steps.
    pub fn ask(&self, actor: u32, envs: u32) -> oneshot::Receiver<Allowance> {
        let (sender, receiver) = oneshot::channel();
        let mut state = self.state.lock();
        state.waiting.insert(actor, sender);
        state.ratio.ask(actor, envs);
        self.wake(&mut state);
        receiver
    }

    pub fn forget(&self, actor: u32) {
        self.without_allowance(actor, |_| ());
    }

    /// Takes the actor's allowance back and makes the `edit`, with nothing handed out in between.
    pub fn without_allowance<T>(&self, actor: u32, edit: impl FnOnce(&mut Ratio) -> T) -> T {
        self.state.lock().waiting.remove(&actor);
        self.change(|ratio| {
            ratio.forget(actor);
            edit(ratio)
        })
    }

    /// Resolves when there may be batches to fetch, or the run may be finished.
    pub async fn learner_may_go_on(&self) {
        self.feeder.notified().await;
    }

    fn wake(&self, State { ratio, waiting }: &mut State) {
        while let Some((actor, allowance)) = ratio.allow() {
            if waiting.remove(&actor).is_none_or(|call| call.send(allowance).is_err()) {
                ratio.forget(actor);
            }
        }
        if ratio.has_all_steps() {
            waiting.clear();
        }
        if ratio.fetchable_updates() > 0 || ratio.is_finished() {
            self.feeder.notify_one();
        }
    }
}
