//! Standardising observations by statistics that travel with the policy. Replay keeps them raw.

use burn::tensor::Tensor;

use super::Task;
use crate::nn::{Array, Function, GraphInputs, Inputs, Weights, network_of};

/// In deviations.
const LIMIT: f32 = 5.0;
const LEAST_VARIANCE: f32 = 1e-4;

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
    pub fn observe(&mut self, rows: Tensor<2>, share: f32) {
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
