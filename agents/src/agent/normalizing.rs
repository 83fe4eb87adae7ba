//! Observation normalization around any agent.

use covey_proto::Invalid;

use super::{Agent, Probe};
use crate::base::{Report, Unread};
use crate::data::{Normaliser, Transitions};
use crate::nn::{Archive, Network};

/// The statistics are those of about this many of the latest batches, or rounds.
const MEMORY_UPDATES: u64 = 1000;

/// Any agent, with its observations standardised.
pub struct Normalising {
    pub agent: Box<dyn Agent>,
    pub normaliser: Normaliser,
    pub updates: u64,
}

impl Agent for Normalising {
    fn update(&mut self, rows: &Transitions, progress: f32) -> Report {
        self.updates += 1;
        // A round is learned from as its actors saw it, and counts only for the next.
        let frozen = rows.rollout.is_some().then(|| self.normaliser.clone());
        if let Some(vector) = &rows.observation.vector {
            self.normaliser.observe(vector.clone().flatten(0, 1), 1.0 / self.updates.min(MEMORY_UPDATES) as f32);
        }
        let [observation, next_observation] = [&rows.observation, &rows.next_observation]
            .map(|seen| frozen.as_ref().unwrap_or(&self.normaliser).apply(seen.clone()));
        self.agent.update(&Transitions { observation, next_observation, ..rows.clone() }, progress)
    }

    fn weights(&self) -> Unread {
        let weights = self.agent.weights();
        let normaliser = self.normaliser.clone();
        Box::new(move || {
            let mut snapshot = weights();
            snapshot.tensors.extend(normaliser.snapshot().tensors);
            snapshot
        })
    }

    fn probe(&self) -> Option<Probe> {
        self.agent.probe().map(|probe| probe.behind(self.normaliser.clone()))
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { agent, normaliser, updates } = self;
        agent.exchange(archive)?;
        archive.network("normaliser", normaliser)?;
        archive.value("normaliser.updates", updates)
    }
}
