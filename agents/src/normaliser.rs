//! Standardising observations by statistics that travel with the policy. Replay keeps them raw.

use burn::tensor::Tensor;
use covey_proto::Invalid;

use crate::algorithm::Task;
use crate::array::{Array, Function};
use crate::network::{GraphInputs, Inputs, Network, Weights, network_of};
use crate::{Agent, Archive, Probe, Report, Transitions, Unread};

/// In deviations.
const LIMIT: f32 = 5.0;
const LEAST_VARIANCE: f32 = 1e-4;
/// The statistics are those of about this many of the latest batches, or rounds.
const MEMORY_UPDATES: u64 = 1000;

#[derive(Clone)]
pub struct Normaliser {
    mean: Weights,
    variance: Weights,
}

network_of!(Normaliser: mean, variance);

impl Normaliser {
    /// `None` if it is switched off, or if there are only images, which have their scale already.
    pub fn new(task: &Task) -> Option<Self> {
        let width = task.observations.vector_width();
        (task.settings.normalize_observations && width > 0).then(|| Self {
            mean: Weights::vector("observation.mean", &vec![0.0; width], &task.device),
            variance: Weights::vector("observation.variance", &vec![1.0; width], &task.device),
        })
    }

    pub fn apply(&self, inputs: Inputs) -> Inputs {
        Inputs { vector: inputs.vector.map(|vector| standardise(vector, self.statistics())), ..inputs }
    }

    pub fn export<'g>(&self, inputs: GraphInputs<'g>) -> GraphInputs<'g> {
        let statistics = self.statistics().map(|row| inputs.graph.tensor(row));
        GraphInputs { vector: inputs.vector.map(|vector| standardise(vector, statistics)), ..inputs }
    }

    fn statistics(&self) -> [Tensor<3>; 2] {
        [&self.mean, &self.variance].map(|block| block.values.clone().unsqueeze())
    }

    /// Gives `rows` [B, width] this `share` of all that has been seen.
    fn observe(&mut self, rows: Tensor<2>, share: f32) {
        let mean = rows.clone().mean_dim(0);
        let shift = mean.clone() - self.mean.values.clone();
        let variance = (rows - mean).square().mean_dim(0);
        self.variance.values.inplace(|old| (old + shift.clone().square() * share) * (1.0 - share) + variance * share);
        self.mean.values.inplace(|old| old + shift * share);
    }
}

fn standardise<T: Array>(vector: T, [mean, variance]: [T; 2]) -> T {
    ((vector - mean) / variance.clip(LEAST_VARIANCE, f32::MAX).each(Function::Sqrt)).clip(-LIMIT, LIMIT)
}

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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, task, tensor};

    #[test]
    fn two_batches_give_the_statistics_of_both_and_outliers_are_clipped() {
        let mut normaliser = Normaliser::new(&task::<toml::Table>("sac", "normalize_observations = true").0).unwrap();
        normaliser.observe(tensor([[1.0, 7.0, 0.0], [3.0, 7.0, 0.0]]), 1.0);
        normaliser.observe(tensor([[5.0, 7.0, 0.0], [7.0, 7.0, 0.0]]), 0.5);
        let seen = normaliser.apply(Inputs { vector: Some(tensor([[[9.0, 7.0, -1.0]]])), images: Vec::new() });
        assert_close(seen.vector.unwrap(), &[5f32.sqrt(), 0.0, -5.0]);
    }
}
