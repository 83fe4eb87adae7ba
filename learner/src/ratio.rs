//! The update-to-data ratio, as arithmetic with no threads and no clock.
//!
//! The learner owes `utd` updates for each step that shards accept after the warm-up, and makes no
//! more. Actors take steps only from allowances, which stop `slack` steps past those that the
//! learner's next update needs. So one side or the other can always go on.

use std::collections::{HashMap, VecDeque};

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
}

impl Rules {
    /// Updates owed for this many accepted steps; `None` if the ratio is off.
    pub fn updates_for(&self, steps: u64) -> Option<u64> {
        let learnable = steps.min(self.total_steps).saturating_sub(self.warmup_steps);
        // The margin keeps 0.29 x 100 from rounding down to 28.
        self.utd.map(|utd| (utd * learnable as f64 + 1e-9) as u64)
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
}

#[derive(Debug)]
pub struct Ratio {
    rules: Rules,
    accepted_steps: u64,
    can_sample: bool,
    /// Updates whose batches have been asked for, and those of them that are made.
    fetched_updates: u64,
    updates: u64,
    /// Steps that each actor may be taking. An actor that is waiting has 0.
    allowances: HashMap<u32, u64>,
    allowed_steps: u64,
    /// Actors and their numbers of environments, longest waiting first.
    queue: VecDeque<(u32, u32)>,
    is_halted: bool,
}

impl Ratio {
    pub fn new(rules: Rules) -> Self {
        Self {
            rules,
            accepted_steps: 0,
            can_sample: false,
            fetched_updates: 0,
            updates: 0,
            allowances: HashMap::new(),
            allowed_steps: 0,
            queue: VecDeque::new(),
            is_halted: false,
        }
    }

    /// The learner starts from a checkpoint, and owes whatever updates replay's steps call for beyond it.
    pub fn resume_at(&mut self, updates: u64) {
        (self.fetched_updates, self.updates) = (updates, updates);
    }

    /// Gives no more allowances.
    pub fn halt(&mut self) {
        self.is_halted = true;
    }

    /// No actor may be taking a step.
    pub fn actors_are_still(&self) -> bool {
        self.allowed_steps == 0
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
    }

    /// The next allowance, if one can be given now.
    pub fn allow(&mut self) -> Option<(u32, Allowance)> {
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
        self.allowances.insert(actor, steps);
        self.allowed_steps += steps;
        Some((actor, Allowance { first_step, steps }))
    }

    fn step_limit(&self) -> u64 {
        self.rules.steps_for(self.updates + 1).map_or(u64::MAX, |steps| steps.saturating_add(self.rules.slack_steps))
    }

    /// Updates that could be made from what replay holds, and whose batches are not yet asked for.
    fn unfetched_updates(&self) -> u64 {
        match self.rules.updates_for(self.accepted_steps) {
            _ if !self.can_sample => 0,
            Some(owed) => owed.saturating_sub(self.fetched_updates),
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
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::*;

    const RULES: Rules =
        Rules { utd: Some(1.0), warmup_steps: 0, total_steps: 1000, slack_steps: 10, lockstep_actors: None };

    #[test]
    fn updates_are_owed_for_steps_after_the_warm_up() {
        for (utd, steps, owed) in [(20.0, 150, 1000), (0.25, 107, 1), (0.29, 200, 29), (1.0, 50, 0), (1.0, 5000, 900)] {
            assert_eq!(Rules { utd: Some(utd), warmup_steps: 100, ..RULES }.updates_for(steps), Some(owed));
        }
    }

    #[test]
    fn actors_wait_for_the_learner_and_a_dead_actors_steps_go_to_others() {
        let mut ratio = Ratio::new(RULES);
        let mut ask = |actor| {
            ratio.ask(actor, 5);
            ratio.allow().map(|(_, allowance)| allowance)
        };
        assert_eq!(ask(0), Some(Allowance { first_step: 0, steps: 5 }));
        assert_eq!(ask(1), Some(Allowance { first_step: 5, steps: 5 }));
        assert_eq!(ask(2), None);
        ratio.forget(0);
        assert_eq!(ratio.allow(), Some((2, Allowance { first_step: 5, steps: 5 })));
    }

    #[derive(Debug, Clone, Copy, PartialEq)]
    enum Actor {
        Idle,
        Waiting,
        Holding(u64),
        Dead,
    }

    /// Actors, replay and the learner, each moved one small step at a time.
    struct World {
        ratio: Ratio,
        actors: Vec<(Actor, u32)>,
        stored: u64,
        /// Steps that replay needs before it has a whole row.
        first_row_at: u64,
    }

    impl World {
        /// Lets one party act, and says whether it could. `luck` makes the choices.
        fn advance(&mut self, party: usize, luck: u64) -> bool {
            let ratio = &mut self.ratio;
            let Some((actor, envs)) = self.actors.get_mut(party) else {
                return match party - self.actors.len() {
                    0 => ratio
                        .allow()
                        .map(|(actor, allowance)| self.actors[actor as usize].0 = Actor::Holding(allowance.steps))
                        .is_some(),
                    1 => ratio.fetch(1 + luck % 40) > 0,
                    _ => (ratio.updates < ratio.fetched_updates).then(|| ratio.count_update()).is_some(),
                };
            };
            let is_free = ratio.rules.lockstep_actors.is_none();
            match *actor {
                Actor::Waiting => return false,
                Actor::Idle => {
                    ratio.hear_from_replay(self.stored, self.stored >= self.first_row_at);
                    ratio.ask(party as u32, *envs);
                    *actor = Actor::Waiting;
                }
                Actor::Holding(steps) => {
                    self.stored += if is_free { 1 + luck % steps } else { steps };
                    *actor = if is_free && luck.is_multiple_of(7) { Actor::Dead } else { Actor::Idle };
                }
                // Its lease runs out, and a replacement starts.
                Actor::Dead => {
                    ratio.hear_from_replay(self.stored, self.stored >= self.first_row_at);
                    ratio.forget(party as u32);
                    *actor = Actor::Idle;
                }
            }
            true
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(0), ..Default::default() })]

        #[test]
        fn no_settings_and_no_order_of_events_can_deadlock_or_break_the_ratio(
            utd in prop_oneof![select(&[0.001, 0.1, 0.25, 1.0 / 3.0, 1.0, 5.0, 20.0][..]), 0.01..3.0f64],
            (warmup_steps, total_steps, slack_steps) in (0..100u64, 1..400u64, 1..80u64),
            (envs, is_lockstep) in (prop::collection::vec(1..100u32, 1..8), any::<bool>()),
            (first_row_at, seed) in (prop_oneof![Just(1), 1..200u64], any::<u64>()),
        ) {
            let lockstep_actors = is_lockstep.then_some(envs.len() as u32);
            let rules = Rules { utd: Some(utd), warmup_steps, total_steps, slack_steps, lockstep_actors };
            let mut world = World { ratio: Ratio::new(rules), actors: envs.iter().map(|&envs| (Actor::Idle, envs)).collect(), stored: 0, first_row_at };
            let mut random = covey_agents::Random::new(seed, covey_agents::Stream::Learner);
            let parties = envs.len() + 3;

            while !world.ratio.is_finished() {
                let first = random.below(parties);
                let moved = (0..parties).any(|offset| world.advance((first + offset) % parties, random.seed()));
                prop_assert!(moved, "deadlock: {:?} {:?}", world.ratio, world.actors);

                let updates = world.ratio.updates as f64;
                prop_assert!(updates <= utd * world.stored.saturating_sub(warmup_steps) as f64 + 1e-6, "the learner is ahead");
                let furthest = (warmup_steps as f64 + ((updates + 1.0) / utd).ceil()).max(first_row_at as f64) + slack_steps as f64;
                prop_assert!(world.stored as f64 <= furthest, "the actors are ahead: {:?}", world.ratio);
            }
            prop_assert_eq!(world.stored, total_steps);
            let owed = if first_row_at <= total_steps { utd * total_steps.saturating_sub(warmup_steps) as f64 } else { 0.0 };
            prop_assert!(owed - (world.ratio.updates as f64) < 1.0);
        }
    }
}
