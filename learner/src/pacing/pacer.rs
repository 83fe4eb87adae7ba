//! The [`Ratio`] shared between threads: it wakes whoever a change lets go on.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::pacing::ratio::{Allowance, PacingRules, Ratio, WaitingActor};

pub struct Pacer {
    state: Mutex<State>,
    /// Wakes the task that prefetches batches.
    prefetch: Notify,
}

struct State {
    ratio: Ratio,
    /// For each waiting actor, where its allowance is to be sent.
    waiting: HashMap<u32, oneshot::Sender<Allowance>>,
}

impl Pacer {
    pub fn new(rules: PacingRules) -> Self {
        let state = State { ratio: Ratio::new(rules), waiting: HashMap::new() };
        Self { state: Mutex::new(state), prefetch: Notify::new() }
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

    /// Queues the actor for its next allowance. The sender is dropped once the run has all its steps.
    pub fn request_allowance(&self, waiting: WaitingActor) -> oneshot::Receiver<Allowance> {
        let (sender, receiver) = oneshot::channel();
        let mut state = self.state.lock();
        state.waiting.insert(waiting.actor, sender);
        state.ratio.request_allowance(waiting);
        self.wake(&mut state);
        receiver
    }

    pub fn remove_actor(&self, actor: u32) {
        self.without_allowance(actor, |_| ());
    }

    /// Takes the actor's allowance back and makes the `edit`, with nothing handed out in between.
    pub fn without_allowance<T>(&self, actor: u32, edit: impl FnOnce(&mut Ratio) -> T) -> T {
        self.state.lock().waiting.remove(&actor);
        self.change(|ratio| {
            ratio.remove_actor(actor);
            edit(ratio)
        })
    }

    /// Resolves when there may be batches to fetch, or the run may be finished.
    pub async fn learner_may_go_on(&self) {
        self.prefetch.notified().await;
    }

    fn wake(&self, State { ratio, waiting }: &mut State) {
        while let Some((actor, allowance)) = ratio.next_allowance() {
            let is_delivered = waiting.remove(&actor).is_some_and(|sender| sender.send(allowance).is_ok());
            if !is_delivered {
                ratio.remove_actor(actor);
            }
        }
        if ratio.has_all_steps() {
            waiting.clear();
        }
        if ratio.fetchable_updates() > 0 || ratio.is_finished() {
            self.prefetch.notify_one();
        }
    }
}
