//! The update-to-data ratio, as arithmetic with no threads and no clock.
//!
//! The learner owes `utd` updates for each step that shards accept after the warm-up, and makes no
//! more. Actors take steps only from allowances, which stop `slack` steps past those that the
//! learner's next update needs. So one side or the other can always go on. A real-time actor takes
//! no allowance, and the updates that its steps put beyond the slack are waived.

mod round;

use std::collections::{HashMap, VecDeque};

use covey_agents::Rounds;
use round::Round;

/// An allowance when the ratio is off, where it only shares out the run's steps.
const FREE_ALLOWANCE: u64 = 256;

#[derive(Debug, Clone, Copy)]
pub struct Rules {
    /// `None` if both sides run freely.
    pub utd: Option<f64>,
    pub warmup_steps: u64,
    pub total_steps: u64,
    /// At least 1.
    pub slack_steps: u64,
    /// In a lockstep run, how many actors take turns with the learner. Their numbers are consecutive.
    pub lockstep_actors: Option<u32>,
    /// Updates owed before any step: all of an offline run's.
    pub offline_updates: u64,
    /// For an on-policy run, which has no `utd`.
    pub rounds: Option<Rounds>,
}

impl Rules {
    /// Updates owed for this many accepted steps; `None` if the ratio is off.
    pub fn updates_for(&self, steps: u64) -> Option<u64> {
        let learnable = steps.min(self.total_steps).saturating_sub(self.warmup_steps);
        // The margin keeps 0.29 x 100 from rounding down to 28.
        self.utd.map(|utd| (utd * learnable as f64 + 1e-9) as u64 + self.offline_updates)
    }

    /// The steps that this many updates need; `None` if the ratio is off.
    pub fn steps_for(&self, updates: u64) -> Option<u64> {
        self.utd.map(|utd| self.warmup_steps.saturating_add((updates as f64 / utd - 1e-9).ceil() as u64))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Allowance {
    pub first_step: u64,
    pub steps: u64,
    /// That it may begin, in a run on whole episodes.
    pub episodes: u64,
}

#[derive(Debug)]
pub struct Ratio {
    rules: Rules,
    accepted_steps: u64,
    can_sample: bool,
    /// Updates whose batches have been asked for, and those of them that are made.
    fetched_updates: u64,
    updates: u64,
    waived_updates: u64,
    /// Steps that each actor may be taking. An actor that is waiting has 0.
    allowances: HashMap<u32, u64>,
    allowed_steps: u64,
    /// Actors and their numbers of environments, longest waiting first.
    queue: VecDeque<(u32, u32)>,
    is_halted: bool,
    round: Round,
}

impl Ratio {
    pub fn new(rules: Rules) -> Self {
        Self {
            rules,
            accepted_steps: 0,
            can_sample: false,
            fetched_updates: 0,
            updates: 0,
            waived_updates: 0,
            allowances: HashMap::new(),
            allowed_steps: 0,
            queue: VecDeque::new(),
            is_halted: false,
            round: Round::default(),
        }
    }

    /// The learner starts from a checkpoint, and owes whatever updates replay's steps call for beyond it.
    pub fn resume_at(&mut self, updates: u64, waived_updates: u64) {
        (self.fetched_updates, self.updates, self.waived_updates) = (updates, updates, waived_updates);
    }

    /// A real-time actor has taken `steps` more, which replay has been heard to accept.
    pub fn waive_for(&mut self, steps: u64) {
        let Some(utd) = self.rules.utd.filter(|_| self.can_sample) else { return };
        let due = self.rules.updates_for(self.accepted_steps.saturating_sub(self.rules.slack_steps)).unwrap_or(0);
        let overdue = due.saturating_sub(self.updates + self.waived_updates);
        self.waived_updates += overdue.min(self.unfetched_updates()).min((utd * steps as f64).ceil() as u64);
    }

    pub fn waived_updates(&self) -> u64 {
        self.waived_updates
    }

    /// Gives no more allowances.
    pub fn halt(&mut self) {
        self.is_halted = true;
    }

    /// No actor may be taking a step, and no round is half done.
    pub fn actors_are_still(&self) -> bool {
        self.allowed_steps == 0 && self.round.gathered == 0
    }

    pub fn fetched_updates(&self) -> u64 {
        self.fetched_updates
    }

    pub fn accepted_steps(&self) -> u64 {
        self.accepted_steps
    }

    pub fn updates(&self) -> u64 {
        self.updates
    }

    pub fn has_all_steps(&self) -> bool {
        self.accepted_steps >= self.rules.total_steps
    }

    pub fn is_waiting(&self, actor: u32) -> bool {
        self.allowances.get(&actor) == Some(&0)
    }

    pub fn hear_from_replay(&mut self, accepted_steps: u64, can_sample: bool) {
        self.accepted_steps = self.accepted_steps.max(accepted_steps);
        self.can_sample = can_sample;
    }

    /// The actor gives up its allowance and waits for another. Replay must have been heard from
    /// since the actor's last step was accepted, or those steps would be handed out again.
    pub fn ask(&mut self, actor: u32, envs: u32) {
        let held = self.allowances.insert(actor, 0);
        self.allowed_steps -= held.unwrap_or(0);
        if held != Some(0) {
            self.queue.push_back((actor, envs));
        }
    }

    /// The actor is gone, and its allowance is free for others.
    pub fn forget(&mut self, actor: u32) {
        self.allowed_steps -= self.allowances.remove(&actor).unwrap_or(0);
        self.queue.retain(|&(waiting, _)| waiting != actor);
        self.round.episodes.remove(&actor);
    }

    /// The next allowance, if one can be given now.
    pub fn allow(&mut self) -> Option<(u32, Allowance)> {
        if let Some(rounds) = self.rules.rounds {
            return self.allow_in_round(rounds);
        }
        let first_step = self.accepted_steps.saturating_add(self.allowed_steps);
        // No actor holds more than half the slack, so that a frozen one leaves room for another.
        let half_slack = self.rules.slack_steps.div_ceil(2);
        let (place, share) = match self.rules.lockstep_actors {
            _ if self.is_halted => return None,
            Some(_) if self.allowed_steps > 0 || self.learner_has_work() => return None,
            Some(actors) => {
                let turn = (first_step / half_slack % u64::from(actors)) as u32;
                (self.queue.iter().position(|&(actor, _)| actor % actors == turn)?, half_slack)
            }
            None => {
                let envs = u64::from(self.queue.front()?.1).max(1);
                let fair = (half_slack / self.allowances.len() as u64).max(1).next_multiple_of(envs).min(half_slack);
                (0, if self.rules.utd.is_some() { fair } else { FREE_ALLOWANCE.next_multiple_of(envs) })
            }
        };
        let steps = share.min(self.rules.total_steps.saturating_sub(first_step));
        // While replay has no whole row, the learner cannot catch up until more steps come.
        let is_starved = !self.can_sample && self.allowed_steps == 0;
        if steps == 0 || (first_step + steps > self.step_limit() && !is_starved) {
            return None;
        }
        let (actor, _) = self.queue.remove(place)?;
        Some(self.grant(actor, Allowance { first_step, steps, episodes: 0 }))
    }

    fn grant(&mut self, actor: u32, allowance: Allowance) -> (u32, Allowance) {
        self.allowances.insert(actor, allowance.steps);
        self.allowed_steps += allowance.steps;
        (actor, allowance)
    }

    fn step_limit(&self) -> u64 {
        self.rules
            .steps_for(self.updates + self.waived_updates + 1)
            .map_or(u64::MAX, |steps| steps.saturating_add(self.rules.slack_steps))
    }

    /// Updates that could be made from what replay holds, and whose batches are not yet asked for.
    fn unfetched_updates(&self) -> u64 {
        if let Some(rounds) = self.rules.rounds {
            return self.is_round_ready(rounds).into();
        }
        match self.rules.updates_for(self.accepted_steps) {
            _ if !self.can_sample => 0,
            Some(owed) => owed.saturating_sub(self.fetched_updates + self.waived_updates),
            None if self.accepted_steps < self.rules.warmup_steps || self.has_all_steps() => 0,
            None => u64::MAX,
        }
    }

    pub fn learner_has_work(&self) -> bool {
        self.updates < self.fetched_updates || self.unfetched_updates() > 0
    }

    /// How many batches the learner may ask replay for now.
    pub fn fetchable_updates(&self) -> u64 {
        let is_anothers_turn = self.allowed_steps > 0 || self.updates < self.fetched_updates;
        if self.rules.lockstep_actors.is_some() && is_anothers_turn { 0 } else { self.unfetched_updates() }
    }

    /// Claims up to `most` batches, and says how many.
    pub fn fetch(&mut self, most: u64) -> u64 {
        let count = self.fetchable_updates().min(most);
        self.fetched_updates += count;
        if count > 0 {
            self.round.gathered = 0;
        }
        count
    }

    /// Replay could not give these batches after all.
    pub fn unfetch(&mut self, count: u64) {
        self.fetched_updates -= count;
    }

    pub fn count_update(&mut self) {
        self.updates += 1;
    }

    /// All steps are in, and no update is left that could be made.
    pub fn is_finished(&self) -> bool {
        self.has_all_steps() && !self.learner_has_work()
    }
}

#[cfg(test)]
mod tests;
