//! Standardizing observations by statistics that travel with the policy. Replay keeps them raw.

use burn::tensor::Tensor;

use super::AgentSpec;
use crate::nn::{Array, Function, GraphInputs, Inputs, Weights, network_of};

/// In deviations.
const LIMIT: f32 = 5.0;
const LEAST_VARIANCE: f32 = 1e-4;

#[derive(Clone)]
pub struct Normalizer {
    mean: Weights,
    variance: Weights,
}

network_of!(Normalizer: mean, variance);

impl Normalizer {
    /// `None` if it is switched off, or if there are only images, which have their scale already.
    pub fn new(spec: &AgentSpec) -> Option<Self> {
        let width = spec.observations.vector_width();
        (spec.settings.normalize_observations && width > 0).then(|| Self {
            mean: Weights::vector("observation.mean", &vec![0.0; width], &spec.device),
            variance: Weights::vector("observation.variance", &vec![1.0; width], &spec.device),
        })
    }

    pub fn apply(&self, inputs: Inputs) -> Inputs {
        Inputs { vector: inputs.vector.map(|vector| standardize(vector, self.statistics())), ..inputs }
    }

    pub fn export<'g>(&self, inputs: GraphInputs<'g>) -> GraphInputs<'g> {
        let statistics = self.statistics().map(|row| inputs.graph.tensor(row));
        GraphInputs { vector: inputs.vector.map(|vector| standardize(vector, statistics)), ..inputs }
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

fn standardize<T: Array>(vector: T, [mean, variance]: [T; 2]) -> T {
    ((vector - mean) / variance.clip(LEAST_VARIANCE, f32::MAX).elementwise(Function::Sqrt)).clip(-LIMIT, LIMIT)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, spec, tensor};

    #[test]
    fn two_batches_give_the_statistics_of_both_and_outliers_are_clipped() {
        let mut normalizer = Normalizer::new(&spec::<toml::Table>("sac", "normalize_observations = true").0).unwrap();
        normalizer.observe(tensor([[1.0, 7.0, 0.0], [3.0, 7.0, 0.0]]), 1.0);
        normalizer.observe(tensor([[5.0, 7.0, 0.0], [7.0, 7.0, 0.0]]), 0.5);
        let observation = normalizer.apply(Inputs { vector: Some(tensor([[[9.0, 7.0, -1.0]]])), images: Vec::new() });
        assert_close(observation.vector.unwrap(), &[5f32.sqrt(), 0.0, -5.0]);
    }
}
