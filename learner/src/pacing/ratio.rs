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

/// The size of an allowance when the ratio is off, and allowances only share out the run's steps.
const FREE_ALLOWANCE: u64 = 256;

/// The settings that pacing depends on.
#[derive(Debug, Clone, Copy)]
pub struct PacingRules {
    /// The updates for each environment step, or `None` if both sides run freely.
    pub utd: Option<f64>,
    pub warmup_steps: u64,
    pub total_steps: u64,
    /// The steps by which the actors together may run ahead of the learner. It is at least 1.
    pub slack_steps: u64,
    /// In a lockstep run, how many actors take turns with the learner. Their numbers are consecutive.
    pub lockstep_actors: Option<u32>,
    /// The updates that are owed before any step, which are all of an offline run's.
    pub offline_updates: u64,
    /// The rounds of an on-policy run, which has no `utd`.
    pub rounds: Option<Rounds>,
}

impl PacingRules {
    /// The updates owed for this many accepted steps, or `None` if the ratio is off.
    pub fn updates_for(&self, steps: u64) -> Option<u64> {
        let learnable = steps.min(self.total_steps).saturating_sub(self.warmup_steps);
        // The margin keeps 0.29 x 100 from rounding down to 28.
        self.utd.map(|utd| (utd * learnable as f64 + 1e-9) as u64 + self.offline_updates)
    }

    /// The steps that this many updates need, or `None` if the ratio is off.
    pub fn steps_for(&self, updates: u64) -> Option<u64> {
        self.utd.map(|utd| self.warmup_steps.saturating_add((updates as f64 / utd - 1e-9).ceil() as u64))
    }
}

/// The steps that an actor may take before it asks again.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Allowance {
    pub first_step: u64,
    pub steps: u64,
    /// The episodes that the actor may begin, in a run on whole episodes.
    pub episodes: u64,
}

/// An actor that waits for an allowance.
#[derive(Debug, Clone, Copy)]
pub struct WaitingActor {
    pub actor: u32,
    pub envs: u32,
    /// The steps that make a turn worth its calls, however many actors there are to share with.
    pub min_steps: u64,
}

/// The rate limiter: it counts steps and updates, and says which side may go on.
#[derive(Debug)]
pub struct Ratio {
    rules: PacingRules,
    accepted_steps: u64,
    can_sample: bool,
    /// The updates whose batches have been asked for.
    fetched_updates: u64,
    /// The updates that have been made.
    updates: u64,
    waived_updates: u64,
    /// What is added to the slack for the steps that are on their way from distant actors.
    extra_slack: u64,
    /// The steps that each actor may be taking. An actor that is waiting has 0.
    allowances: HashMap<u32, u64>,
    /// The sum of the allowances.
    allowed_steps: u64,
    /// The actor that has waited longest is first.
    queue: VecDeque<WaitingActor>,
    is_halted: bool,
    is_cut_short: bool,
    round: Round,
}

impl Ratio {
    pub fn new(rules: PacingRules) -> Self {
        Self {
            rules,
            accepted_steps: 0,
            can_sample: false,
            fetched_updates: 0,
            updates: 0,
            waived_updates: 0,
            extra_slack: 0,
            allowances: HashMap::new(),
            allowed_steps: 0,
            queue: VecDeque::new(),
            is_halted: false,
            is_cut_short: false,
            round: Round::default(),
        }
    }

    /// The learner starts from a checkpoint, and owes whatever updates replay's steps call for beyond it.
    pub fn resume_at(&mut self, updates: u64, waived_updates: u64) {
        self.fetched_updates = updates;
        self.updates = updates;
        self.waived_updates = waived_updates;
    }

    /// Waives the overdue updates of `steps` new real-time steps, which replay must already have reported as accepted.
    pub fn waive_for(&mut self, steps: u64) {
        let Some(utd) = self.rules.utd.filter(|_| self.can_sample) else { return };
        let due = self.rules.updates_for(self.accepted_steps.saturating_sub(self.slack())).unwrap_or(0);
        let overdue = due.saturating_sub(self.updates + self.waived_updates);
        self.waived_updates += overdue.min(self.unfetched_updates()).min((utd * steps as f64).ceil() as u64);
    }

    pub fn waived_updates(&self) -> u64 {
        self.waived_updates
    }

    pub fn set_extra_slack(&mut self, steps: u64) {
        self.extra_slack = steps;
    }

    fn slack(&self) -> u64 {
        self.rules.slack_steps.saturating_add(self.extra_slack)
    }

    /// Gives no more allowances.
    pub fn halt(&mut self) {
        self.is_halted = true;
    }

    /// Finishes the run where it stands. No more steps are wanted, and no more updates are owed.
    pub fn cut_short(&mut self) {
        self.is_cut_short = true;
    }

    /// Whether no actor may be taking a step, and no round is half done.
    pub fn actors_are_idle(&self) -> bool {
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
        self.is_cut_short || self.accepted_steps >= self.rules.total_steps
    }

    pub fn is_waiting(&self, actor: u32) -> bool {
        self.allowances.get(&actor) == Some(&0)
    }

    pub fn sync_with_replay(&mut self, accepted_steps: u64, can_sample: bool) {
        self.accepted_steps = self.accepted_steps.max(accepted_steps);
        self.can_sample = can_sample;
    }

    /// The actor gives up its allowance and waits for another. [`Self::sync_with_replay`] must have
    /// been called since the actor's last step was accepted, or those steps would be handed out again.
    pub fn request_allowance(&mut self, waiting: WaitingActor) {
        let held = self.allowances.insert(waiting.actor, 0);
        self.allowed_steps -= held.unwrap_or(0);
        if held != Some(0) {
            self.queue.push_back(waiting);
        }
    }

    /// Forgets an actor that is gone, which frees its allowance for others.
    pub fn remove_actor(&mut self, actor: u32) {
        self.allowed_steps -= self.allowances.remove(&actor).unwrap_or(0);
        self.queue.retain(|waiting| waiting.actor != actor);
        self.round.episodes.remove(&actor);
    }

    /// The next actor to get an allowance, and that allowance, if one can be given now.
    pub fn next_allowance(&mut self) -> Option<(u32, Allowance)> {
        if self.is_cut_short {
            return None;
        }
        if let Some(rounds) = self.rules.rounds {
            return self.next_allowance_in_round(rounds);
        }
        if self.is_halted {
            return None;
        }
        let first_step = self.accepted_steps.saturating_add(self.allowed_steps);
        // No actor holds more than half the slack, so that a frozen one leaves room for another.
        let half_slack = self.slack().div_ceil(2);
        let (queue_index, max_steps) = match self.rules.lockstep_actors {
            Some(actors) => {
                if self.is_turn_taken() {
                    return None;
                }
                let turn = (first_step / half_slack % u64::from(actors)) as u32;
                let queue_index = self.queue.iter().position(|waiting| waiting.actor % actors == turn)?;
                (queue_index, half_slack)
            }
            None => (0, self.fair_share(self.queue.front()?, half_slack)),
        };
        let steps = max_steps.min(self.rules.total_steps.saturating_sub(first_step));
        // While replay has no whole row, the learner cannot catch up until more steps come.
        let is_starved = !self.can_sample && self.allowed_steps == 0;
        if steps == 0 || (first_step + steps > self.step_limit() && !is_starved) {
            return None;
        }
        let actor = self.queue.remove(queue_index)?.actor;
        Some(self.grant(actor, Allowance { first_step, steps, episodes: 0 }))
    }

    /// Whether an actor or the learner is still busy, so that in lockstep no other actor may begin.
    fn is_turn_taken(&self) -> bool {
        self.allowed_steps > 0 || self.learner_has_work()
    }

    /// The size of an allowance outside lockstep. If it can, it gives each of the actor's environments as many steps.
    fn fair_share(&self, waiting: &WaitingActor, half_slack: u64) -> u64 {
        let envs = u64::from(waiting.envs).max(1);
        if self.rules.utd.is_none() {
            return FREE_ALLOWANCE.next_multiple_of(envs);
        }
        // There is always room for eight actors to take their fewest steps at once.
        let min_steps = waiting.min_steps.min(half_slack / 4).max(1);
        let per_actor = (half_slack / self.allowances.len() as u64).max(min_steps);
        per_actor.next_multiple_of(envs).min(half_slack)
    }

    fn grant(&mut self, actor: u32, allowance: Allowance) -> (u32, Allowance) {
        self.allowances.insert(actor, allowance.steps);
        self.allowed_steps += allowance.steps;
        (actor, allowance)
    }

    /// The count of steps past which the actors must wait for the learner.
    fn step_limit(&self) -> u64 {
        self.rules
            .steps_for(self.updates + self.waived_updates + 1)
            .map_or(u64::MAX, |steps| steps.saturating_add(self.slack()))
    }

    /// The updates that could be made from what replay holds, and whose batches are not yet asked for.
    fn unfetched_updates(&self) -> u64 {
        if self.is_cut_short {
            return 0;
        }
        if let Some(rounds) = self.rules.rounds {
            return self.is_round_ready(rounds).into();
        }
        if !self.can_sample {
            return 0;
        }
        match self.rules.updates_for(self.accepted_steps) {
            Some(owed) => owed.saturating_sub(self.fetched_updates + self.waived_updates),
            None if self.accepted_steps < self.rules.warmup_steps || self.has_all_steps() => 0,
            None => u64::MAX,
        }
    }

    pub fn learner_has_work(&self) -> bool {
        !self.is_cut_short && (self.updates < self.fetched_updates || self.unfetched_updates() > 0)
    }

    /// How many batches the learner may ask replay for now.
    pub fn fetchable_updates(&self) -> u64 {
        let is_anothers_turn = self.allowed_steps > 0 || self.updates < self.fetched_updates;
        if self.rules.lockstep_actors.is_some() && is_anothers_turn { 0 } else { self.unfetched_updates() }
    }

    /// Claims up to `limit` batches, and says how many.
    pub fn fetch(&mut self, limit: u64) -> u64 {
        let count = self.fetchable_updates().min(limit);
        self.fetched_updates += count;
        if count > 0 {
            self.round.gathered = 0;
        }
        count
    }

    /// Gives back claimed batches that replay could not supply after all.
    pub fn unfetch(&mut self, count: u64) {
        self.fetched_updates -= count;
    }

    pub fn count_update(&mut self) {
        self.updates += 1;
    }

    /// Whether all steps are in, and no update is left that could be made.
    pub fn is_finished(&self) -> bool {
        self.has_all_steps() && !self.learner_has_work()
    }
}

#[cfg(test)]
mod tests;
