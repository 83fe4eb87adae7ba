//! The run's actors, and what they have reported.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use covey_proto::{Invalid, require, v1};

use crate::run::mean::Mean;
use crate::run_folder::checkpoint::Cut;

/// An actor that is silent for this long loses its allowance.
pub const LEASE: Duration = Duration::from_secs(10);
const RECENT_EPISODES: usize = 20;

#[derive(Default)]
pub struct Roster {
    joined: u32,
    present: BTreeMap<u32, (v1::ActorStatus, Instant)>,
    recent_returns: VecDeque<f64>,
    /// In a lockstep run, each actor's latest state, by its place in the order of turns.
    pub states: BTreeMap<u32, Vec<u8>>,
    /// Since the last line of metrics.
    pub returns: Mean,
    pub lags: Mean,
    /// Over the whole run.
    pub all_lags: Mean,
}

impl Roster {
    /// After a cut, the same actors come back under their old numbers. Otherwise new ones follow on.
    pub fn resume(&mut self, actors_so_far: u32, cut: Option<&Cut>) {
        match cut {
            Some(cut) => self.states = cut.actors.clone(),
            None => self.joined = actors_so_far,
        }
    }

    /// A number that no other actor of the run has had.
    pub fn join(&mut self) -> Option<u32> {
        let actor = self.joined;
        self.joined = actor.checked_add(1)?;
        self.present.insert(actor, (v1::ActorStatus { actor, ..Default::default() }, Instant::now()));
        Some(actor)
    }

    /// `policy_lag` is `None` if the actor has not used the run's parameters. Gives the steps that it
    /// has taken since its last report.
    pub fn hear(&mut self, report: &v1::PaceRequest, policy_lag: Option<u64>) -> Result<u64, Invalid> {
        let v1::PaceRequest { actor, envs, steps, steps_in_doubt, ref returns, .. } = *report;
        require!(actor < self.joined, "actor {actor} has not joined this run; call Join first");
        require!(returns.iter().all(|earned| earned.abs() < 1e100), "the returns of episodes must be finite");

        let status =
            v1::ActorStatus { actor, envs, steps, steps_in_doubt, policy_lag: policy_lag.unwrap_or(0), waiting: false };
        let earlier = self.present.insert(actor, (status, Instant::now()));
        let new_steps = steps.saturating_sub(earlier.map_or(0, |(status, _)| status.steps));
        // An actor that is only asking again has not acted on its parameters.
        if let Some(lag) = policy_lag.filter(|_| new_steps > 0) {
            self.lags.add(lag as f64);
            self.all_lags.add(lag as f64);
        }
        for &earned in returns {
            self.returns.add(earned);
            self.recent_returns.push_back(earned);
            if self.recent_returns.len() > RECENT_EPISODES {
                self.recent_returns.pop_front();
            }
        }
        Ok(new_steps)
    }

    /// The actor has left, or has been told that the run is over.
    pub fn dismiss(&mut self, actor: u32) {
        self.present.remove(&actor);
    }

    /// Removes and returns the actors whose leases have run out.
    pub fn expire(&mut self, now: Instant) -> Vec<v1::ActorStatus> {
        self.present
            .extract_if(.., |_, (_, heard)| now.duration_since(*heard) > LEASE)
            .map(|(_, (status, _))| status)
            .collect()
    }

    pub fn actors(&self) -> impl Iterator<Item = v1::ActorStatus> {
        self.present.values().map(|(status, _)| *status)
    }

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
        let mut roster = Roster::default();
        assert_eq!(roster.join(), Some(0));
        assert!(roster.expire(Instant::now()).is_empty());
        assert_eq!(roster.expire(Instant::now() + 2 * LEASE).len(), 1);
        assert_eq!(roster.join(), Some(1));
        roster.hear(&v1::PaceRequest { actor: 0, ..Default::default() }, None).unwrap();
        assert_eq!(roster.actors().count(), 2);
    }

    #[test]
    fn a_report_from_a_stranger_or_with_a_nan_is_refused() {
        let mut roster = Roster::default();
        roster.join();
        assert!(roster.hear(&v1::PaceRequest { actor: 1, ..Default::default() }, None).is_err());
        assert!(roster.hear(&v1::PaceRequest { returns: vec![1.0, f64::NAN], ..Default::default() }, None).is_err());
        assert_eq!(roster.recent_return(), None);
    }
}
