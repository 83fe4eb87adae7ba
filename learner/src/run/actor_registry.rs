//! The run's actors, and what they have reported.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use covey_proto::{Invalid, require, v1};

use crate::run::distance::{Distance, Turn};
use crate::run::info_means::InfoMeans;
use crate::run::mean::Mean;
use crate::run_folder::checkpoint::LockstepState;

/// An actor that is silent for this long loses its allowance.
pub const LEASE: Duration = Duration::from_secs(10);
const RECENT_EPISODES: usize = 20;

/// An actor's latest report.
struct Heartbeat {
    status: v1::ActorStatus,
    received: Instant,
    /// When the answer went out, if it had steps and the actor is in another process.
    granted: Option<Instant>,
}

#[derive(Default)]
pub struct ActorRegistry {
    /// How many actor numbers have been given out.
    joined: u32,
    /// The actors that have neither left nor expired, by number.
    present: BTreeMap<u32, Heartbeat>,
    recent_returns: VecDeque<f64>,
    /// In a lockstep run, each actor's latest state, by its place in the order of turns.
    pub states: BTreeMap<u32, Vec<u8>>,
    /// The mean return of episodes since the last line of metrics.
    pub mean_return: Mean,
    /// This and the next two are since the last line of metrics too.
    pub mean_length: Mean,
    pub success_rate: Mean,
    pub info: InfoMeans,
    /// The mean policy lag since the last line of metrics.
    pub mean_lag: Mean,
    /// The mean policy lag over the whole run.
    pub overall_mean_lag: Mean,
    pub distance: Distance,
}

impl ActorRegistry {
    /// With a lockstep state, the same actors come back under their old numbers. Otherwise new ones follow on.
    pub fn resume(&mut self, actors_so_far: u32, lockstep_state: Option<&LockstepState>) {
        match lockstep_state {
            Some(state) => self.states = state.actors.clone(),
            None => self.joined = actors_so_far,
        }
    }

    /// Registers an actor under a number that no other actor of the run has had.
    pub fn join(&mut self) -> Option<u32> {
        let actor = self.joined;
        self.joined = actor.checked_add(1)?;
        let status = v1::ActorStatus { actor, ..Default::default() };
        self.present.insert(actor, Heartbeat { status, received: Instant::now(), granted: None });
        Some(actor)
    }

    /// Records an actor's report, which renews its lease, and returns the steps that it has taken since its last.
    /// `policy_lag` is `None` if the actor has not used the run's parameters.
    pub fn heartbeat(&mut self, report: &v1::PaceRequest, policy_lag: Option<u64>) -> Result<u64, Invalid> {
        let v1::PaceRequest { actor, envs, steps, steps_in_doubt, ref returns, .. } = *report;
        require!(actor < self.joined, "actor {actor} has not joined this run; call Join first");
        require!(
            returns.iter().all(|episode_return| episode_return.abs() < 1e100),
            "the returns of episodes must be finite"
        );
        InfoMeans::check(&report.info)?;
        let seconds_per_step = report.seconds_per_step;
        require!(
            seconds_per_step.is_none_or(|seconds| (0.0..1e9).contains(&seconds)),
            "seconds_per_step must be 0 to 1e9"
        );

        // An actor that is only asking again has not acted on its parameters, so it keeps the lag that it had.
        let unmoved = self.present.get(&actor).filter(|earlier| earlier.status.steps == steps);
        let shown_lag = unmoved.map(|earlier| earlier.status.policy_lag).or(policy_lag).unwrap_or(0);
        let status = v1::ActorStatus { actor, envs, steps, steps_in_doubt, policy_lag: shown_lag, waiting: false };
        let earlier = self.present.insert(actor, Heartbeat { status, received: Instant::now(), granted: None });
        let new_steps = steps.saturating_sub(earlier.as_ref().map_or(0, |earlier| earlier.status.steps));
        if let Some((granted, seconds_per_step)) = earlier.and_then(|earlier| earlier.granted).zip(seconds_per_step) {
            let stepping_seconds = seconds_per_step * new_steps as f64;
            let transit_seconds = (granted.elapsed().as_secs_f64() - stepping_seconds).max(0.0);
            self.distance.add(Turn { stepping_seconds, transit_seconds });
        }
        if let Some(lag) = policy_lag.filter(|_| new_steps > 0) {
            self.mean_lag.add(lag as f64);
            self.overall_mean_lag.add(lag as f64);
        }
        for &episode_return in returns {
            self.mean_return.add(episode_return);
            self.recent_returns.push_back(episode_return);
            if self.recent_returns.len() > RECENT_EPISODES {
                self.recent_returns.pop_front();
            }
        }
        report.lengths.iter().for_each(|&steps| self.mean_length.add(steps as f64));
        report.successes.iter().for_each(|&succeeded| self.success_rate.add(f64::from(succeeded)));
        self.info.add(&report.info);
        Ok(new_steps)
    }

    /// Starts timing the turn of an actor in another process.
    pub fn begin_turn(&mut self, actor: u32) {
        if let Some(heartbeat) = self.present.get_mut(&actor) {
            heartbeat.granted = Some(Instant::now());
        }
    }

    /// Removes an actor that has left, or has been told that the run is over.
    pub fn remove(&mut self, actor: u32) {
        self.present.remove(&actor);
    }

    /// Removes and returns the actors whose leases have run out.
    pub fn expire(&mut self, now: Instant) -> Vec<v1::ActorStatus> {
        self.present
            .extract_if(.., |_, heartbeat| now.duration_since(heartbeat.received) > LEASE)
            .map(|(_, heartbeat)| heartbeat.status)
            .collect()
    }

    pub fn actors(&self) -> impl Iterator<Item = v1::ActorStatus> {
        self.present.values().map(|heartbeat| heartbeat.status)
    }

    /// [`Self::recent_return`], once enough episodes have ended that it is not a lucky one's.
    pub fn settled_return(&self) -> Option<f64> {
        self.recent_return().filter(|_| self.recent_returns.len() == RECENT_EPISODES)
    }

    /// The mean return of the latest episodes.
    pub fn recent_return(&self) -> Option<f64> {
        (!self.recent_returns.is_empty())
            .then(|| self.recent_returns.iter().sum::<f64>() / self.recent_returns.len() as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_actor_expires_and_may_come_back_but_its_number_is_not_reused() {
        let mut registry = ActorRegistry::default();
        assert_eq!(registry.join(), Some(0));
        assert!(registry.expire(Instant::now()).is_empty());
        assert_eq!(registry.expire(Instant::now() + 2 * LEASE).len(), 1);
        assert_eq!(registry.join(), Some(1));
        registry.heartbeat(&v1::PaceRequest { actor: 0, ..Default::default() }, None).unwrap();
        assert_eq!(registry.actors().count(), 2);
    }

    #[test]
    fn a_report_from_a_stranger_or_with_a_nan_is_refused() {
        let mut registry = ActorRegistry::default();
        registry.join();
        assert!(registry.heartbeat(&v1::PaceRequest { actor: 1, ..Default::default() }, None).is_err());
        assert!(
            registry.heartbeat(&v1::PaceRequest { returns: vec![1.0, f64::NAN], ..Default::default() }, None).is_err()
        );
        assert_eq!(registry.recent_return(), None);
    }
}
