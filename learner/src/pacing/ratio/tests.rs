use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::*;

const RULES: PacingRules = PacingRules {
    utd: Some(1.0),
    warmup_steps: 0,
    total_steps: 1000,
    slack_steps: 10,
    lockstep_actors: None,
    offline_updates: 0,
    rounds: None,
};

#[test]
fn updates_are_owed_for_steps_after_the_warm_up() {
    for (utd, steps, owed) in [(20.0, 150, 1000), (0.25, 107, 1), (0.29, 200, 29), (1.0, 50, 0), (1.0, 5000, 900)] {
        assert_eq!(PacingRules { utd: Some(utd), warmup_steps: 100, ..RULES }.updates_for(steps), Some(owed));
    }
}

#[test]
fn actors_wait_for_the_learner_and_a_dead_actors_steps_go_to_others() {
    let mut ratio = Ratio::new(RULES);
    let mut ask = |actor| {
        ratio.request_allowance(WaitingActor { actor, envs: 5, min_steps: 1 });
        ratio.next_allowance().map(|(_, allowance)| allowance)
    };
    assert_eq!(ask(0), Some(Allowance { first_step: 0, steps: 5, episodes: 0 }));
    assert_eq!(ask(1), Some(Allowance { first_step: 5, steps: 5, episodes: 0 }));
    assert_eq!(ask(2), None);
    ratio.remove_actor(0);
    assert_eq!(ratio.next_allowance(), Some((2, Allowance { first_step: 5, steps: 5, episodes: 0 })));
}

#[test]
fn in_a_crowd_a_quick_actor_gets_a_turn_worth_its_calls_and_slow_ones_step_side_by_side() {
    for (min_steps, extra_slack, expected) in [(16, 0, [16; 8].to_vec()), (1, 0, vec![1; 129]), (16, 128, vec![16; 16])]
    {
        let mut ratio = Ratio::new(PacingRules { slack_steps: 128, ..RULES });
        ratio.set_extra_slack(extra_slack);
        (0..1000).for_each(|actor| ratio.request_allowance(WaitingActor { actor, envs: 1, min_steps }));
        let granted: Vec<_> = std::iter::from_fn(|| Some(ratio.next_allowance()?.1.steps)).collect();
        assert_eq!(granted, expected);
    }
}

#[test]
fn only_what_real_time_steps_put_beyond_the_slack_is_waived() {
    let mut ratio = Ratio::new(PacingRules { utd: Some(2.0), ..RULES });
    let mut after = |accepted, real_time| {
        ratio.sync_with_replay(accepted, true);
        ratio.waive_for(real_time);
        (ratio.waived_updates(), ratio.fetchable_updates())
    };
    assert_eq!(after(8, 8), (0, 16));
    assert_eq!(after(100, 92), (180, 20));
    // 50 of these steps are another writer's, and their updates stay owed.
    assert_eq!(after(160, 10), (200, 120));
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
    /// Each actor's state and its number of environments.
    actors: Vec<(Actor, u32)>,
    stored: u64,
    /// The steps that replay needs before it has a whole row.
    first_row_at: u64,
    max_extra_slack: u64,
}

impl World {
    /// Lets one party act, and says whether it could. `luck` makes the choices.
    fn advance(&mut self, party: usize, luck: u64) -> bool {
        let ratio = &mut self.ratio;
        let Some((actor, envs)) = self.actors.get_mut(party) else {
            return self.advance_learner(party - self.actors.len(), luck);
        };
        let is_free = ratio.rules.lockstep_actors.is_none();
        match *actor {
            Actor::Waiting => return false,
            Actor::Idle => {
                ratio.sync_with_replay(self.stored, self.stored >= self.first_row_at);
                ratio.request_allowance(WaitingActor { actor: party as u32, envs: *envs, min_steps: 1 + luck % 16 });
                *actor = Actor::Waiting;
            }
            Actor::Holding(steps) => {
                self.stored += if is_free { 1 + luck % steps } else { steps };
                *actor = if is_free && luck.is_multiple_of(7) { Actor::Dead } else { Actor::Idle };
            }
            // Its lease runs out, and a replacement starts.
            Actor::Dead => {
                ratio.sync_with_replay(self.stored, self.stored >= self.first_row_at);
                ratio.remove_actor(party as u32);
                *actor = Actor::Idle;
            }
        }
        true
    }

    /// The learner is three parties: one gives allowances, one fetches batches and one updates.
    fn advance_learner(&mut self, party: usize, luck: u64) -> bool {
        match party {
            0 => {
                let Some((actor, allowance)) = self.ratio.next_allowance() else { return false };
                self.actors[actor as usize].0 = Actor::Holding(allowance.steps);
                true
            }
            1 => {
                let has_fetched = self.ratio.fetch(1 + luck % 40) > 0;
                if has_fetched {
                    self.ratio.set_extra_slack(luck % (self.max_extra_slack + 1));
                }
                has_fetched
            }
            _ => {
                let has_batch = self.ratio.updates < self.ratio.fetched_updates;
                if has_batch {
                    self.ratio.count_update();
                }
                has_batch
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(0), ..Default::default() })]

    #[test]
    fn no_settings_and_no_order_of_events_can_deadlock_or_break_the_ratio(
        utd in prop_oneof![select(&[0.001, 0.1, 0.25, 1.0 / 3.0, 1.0, 5.0, 20.0][..]), 0.01..3.0f64],
        (warmup_steps, total_steps, slack_steps) in (0..100u64, 1..400u64, 1..80u64),
        (envs, is_lockstep) in (prop::collection::vec(1..100u32, 1..8), any::<bool>()),
        max_extra_slack in prop_oneof![Just(0), 1..200u64],
        (first_row_at, seed) in (prop_oneof![Just(1), 1..200u64], any::<u64>()),
    ) {
        let max_extra_slack = if is_lockstep { 0 } else { max_extra_slack };
        let lockstep_actors = is_lockstep.then_some(envs.len() as u32);
        let rules = PacingRules { utd: Some(utd), warmup_steps, total_steps, slack_steps, lockstep_actors, ..RULES };
        let mut world = World { ratio: Ratio::new(rules), actors: envs.iter().map(|&envs| (Actor::Idle, envs)).collect(), stored: 0, first_row_at, max_extra_slack };
        let mut random = covey_agents::Random::new(seed, covey_agents::Stream::Learner);
        let parties = envs.len() + 3;

        while !world.ratio.is_finished() {
            let first = random.below(parties);
            let moved = (0..parties).any(|offset| world.advance((first + offset) % parties, random.seed()));
            prop_assert!(moved, "deadlock: {:?} {:?}", world.ratio, world.actors);

            let updates = world.ratio.updates as f64;
            prop_assert!(updates <= utd * world.stored.saturating_sub(warmup_steps) as f64 + 1e-6, "the learner is ahead");
            let furthest = (warmup_steps as f64 + ((updates + 1.0) / utd).ceil()).max(first_row_at as f64) + (slack_steps + max_extra_slack) as f64;
            prop_assert!(world.stored as f64 <= furthest, "the actors are ahead: {:?}", world.ratio);
        }
        prop_assert_eq!(world.stored, total_steps);
        let owed = if first_row_at <= total_steps { utd * total_steps.saturating_sub(warmup_steps) as f64 } else { 0.0 };
        prop_assert!(owed - (world.ratio.updates as f64) < 1.0);
    }
}
