//! Pacing an on-policy run: actors fill a round, the learner makes one update of it, and the next round begins.
//!
//! Whatever an actor was allowed and did not deliver is handed out again, so a failure only delays a round.

use std::collections::HashMap;

use covey_agents::Rounds;

use super::{Allowance, Ratio, WaitingActor};

#[derive(Debug, Default)]
pub struct Round {
    /// The fresh steps, or whole episodes, that the learner holds.
    pub gathered: u64,
    /// The episodes that each actor may be playing.
    pub episodes: HashMap<u32, u64>,
}

impl Ratio {
    pub fn set_gathered(&mut self, gathered: u64) {
        self.round.gathered = gathered;
    }

    /// The actor is playing this many of the round's episodes, and gives up any that it has not begun.
    pub fn set_open_episodes(&mut self, actor: u32, open: u64) {
        self.round.episodes.insert(actor, open);
    }

    /// Grants one more episode to an actor that does not wait, if the round has room. Returns how many it granted.
    pub fn try_grant_episode(&mut self, actor: u32) -> u64 {
        let granted = match self.rules.rounds {
            Some(rounds) if rounds.max_episode_steps.is_some() => self.room(rounds).min(1),
            _ => 0,
        };
        *self.round.episodes.entry(actor).or_default() += granted;
        granted
    }

    /// The steps, or whole episodes, that actors have been allowed and have not delivered.
    fn promised(&self, rounds: Rounds) -> u64 {
        if rounds.max_episode_steps.is_some() { self.round.episodes.values().sum() } else { self.allowed_steps }
    }

    /// The steps or episodes that may still be handed out. A lockstep run that is halted finishes the round that
    /// it has begun.
    fn room(&self, rounds: Rounds) -> u64 {
        let is_over = self.is_halted && (self.rules.lockstep_actors.is_none() || self.round.gathered == 0);
        if is_over || self.fetched_updates - self.updates > rounds.max_lag {
            return 0;
        }
        rounds.quota.saturating_sub(self.round.gathered + self.promised(rounds))
    }

    /// A run's last round counts if it is half full, or the only one. Episodes that end first are not a fair
    /// sample, so a round of those counts only in that case.
    pub(super) fn is_round_ready(&self, rounds: Rounds) -> bool {
        let gathered = self.round.gathered;
        if !self.has_all_steps() {
            return gathered >= rounds.quota && self.promised(rounds) == 0 && self.allowed_steps == 0;
        }
        let enough = if rounds.max_episode_steps.is_some() { rounds.quota } else { rounds.quota.div_ceil(2) };
        gathered >= enough || (gathered > 0 && self.fetched_updates == 0)
    }

    pub(super) fn next_allowance_in_round(&mut self, rounds: Rounds) -> Option<(u32, Allowance)> {
        let first_step = self.accepted_steps.saturating_add(self.allowed_steps);
        let room = self.room(rounds);
        let actors = self.rules.lockstep_actors.map_or(self.allowances.len().max(1) as u64, u64::from);
        let per_actor = rounds.quota.div_ceil(actors);
        let steps_left = self.rules.total_steps.saturating_sub(first_step);
        let is_lockstep = self.rules.lockstep_actors.is_some();
        if steps_left == 0 || (is_lockstep && self.is_turn_taken()) {
            return None;
        }

        let may_act = |actor: u32| {
            if is_lockstep {
                room > 0 && u64::from(actor) % actors == (self.updates + self.round.gathered / per_actor) % actors
            } else {
                room > 0 || self.round.episodes.get(&actor).is_some_and(|&open| open > 0)
            }
        };
        let queue_index = self.queue.iter().position(|waiting| may_act(waiting.actor))?;
        let WaitingActor { actor, min_steps, .. } = self.queue.remove(queue_index)?;

        let share = per_actor.min(room);
        let allowance = if rounds.max_episode_steps.is_some() {
            let steps = if is_lockstep { steps_left } else { steps_left.div_ceil(actors) };
            Allowance { first_step, steps, episodes: share }
        } else {
            let steps = if is_lockstep { share } else { per_actor.max(min_steps).min(room) };
            Allowance { first_step, steps: steps.min(steps_left), episodes: 0 }
        };
        *self.round.episodes.entry(actor).or_default() += allowance.episodes;
        Some(self.grant(actor, allowance))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pacing::ratio::PacingRules;

    fn ratio(quota: u64, max_episode_steps: Option<u64>, max_lag: u64) -> Ratio {
        let rounds = Some(Rounds { quota, max_episode_steps, max_lag });
        let rules = PacingRules {
            utd: None,
            warmup_steps: 0,
            total_steps: 1000,
            slack_steps: 1,
            lockstep_actors: None,
            offline_updates: 0,
            rounds,
        };
        let mut ratio = Ratio::new(rules);
        for actor in 0..2 {
            ratio.request_allowance(WaitingActor { actor, envs: 1, min_steps: 1 });
        }
        ratio
    }

    /// The actor, the steps and the episodes of every allowance that can be given now.
    fn granted(ratio: &mut Ratio) -> Vec<(u32, u64, u64)> {
        std::iter::from_fn(|| ratio.next_allowance())
            .map(|(actor, given)| (actor, given.steps, given.episodes))
            .collect()
    }

    fn report(ratio: &mut Ratio, actor: u32, accepted: u64, gathered: u64, open: u64) -> Vec<(u32, u64, u64)> {
        ratio.sync_with_replay(accepted, false);
        ratio.set_gathered(gathered);
        ratio.set_open_episodes(actor, open);
        ratio.request_allowance(WaitingActor { actor, envs: 1, min_steps: 1 });
        granted(ratio)
    }

    #[test]
    fn a_dead_actors_steps_and_lost_ones_are_handed_out_again_and_nobody_acts_during_the_update() {
        let mut ratio = ratio(100, None, 0);
        assert_eq!(granted(&mut ratio), [(0, 50, 0), (1, 50, 0)]);
        assert_eq!(report(&mut ratio, 0, 50, 40, 0), [(0, 10, 0)]);
        assert_eq!(report(&mut ratio, 0, 60, 50, 0), []);
        ratio.remove_actor(1);
        assert_eq!(granted(&mut ratio), [(0, 50, 0)]);
        assert_eq!(ratio.fetch(9), 0);
        assert_eq!(report(&mut ratio, 0, 110, 100, 0), []);
        assert_eq!(ratio.fetch(9), 1);
        assert_eq!(ratio.fetch(9), 0);
        assert_eq!(granted(&mut ratio), []);
        ratio.count_update();
        assert_eq!(granted(&mut ratio), [(0, 100, 0)]);
    }

    #[test]
    fn a_lag_of_one_lets_actors_fill_one_more_round() {
        let mut ratio = ratio(100, None, 1);
        for (round, next) in [(1, 2), (2, 0)] {
            granted(&mut ratio);
            for actor in 0..2 {
                report(&mut ratio, actor, 100 * round, 100, 0);
            }
            assert_eq!(ratio.fetch(1), 1);
            assert_eq!(granted(&mut ratio).len(), next);
        }
    }

    #[test]
    fn a_round_waits_for_every_episode_that_it_began_and_begins_no_more() {
        let mut ratio = ratio(4, Some(500), 0);
        assert_eq!(granted(&mut ratio), [(0, 500, 2), (1, 250, 2)]);
        assert_eq!(report(&mut ratio, 0, 6, 2, 0), []);
        assert_eq!(ratio.try_grant_episode(7), 0);
        assert_eq!(report(&mut ratio, 1, 100, 3, 1), [(1, 450, 0)]);
        assert_eq!(ratio.fetch(1), 0);
        assert_eq!(report(&mut ratio, 1, 300, 4, 0), []);
        assert_eq!(ratio.fetch(1), 1);
    }
}
