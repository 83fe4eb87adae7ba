//! Standardizing observations by statistics that travel with the policy. Replay keeps them raw.

use burn::tensor::Tensor;

use super::AgentSpec;
use crate::nn::{Array, Function, GraphInputs, Inputs, Weights, network_of};

/// Standardized observations are clipped at this many standard deviations.
const CLIP: f32 = 5.0;
const MIN_VARIANCE: f32 = 1e-4;

/// The running mean and variance of all that is not an image in an observation.
#[derive(Clone)]
pub struct Normalizer {
    mean: Weights,
    variance: Weights,
}

network_of!(Normalizer: mean, variance);

impl Normalizer {
    /// Returns `None` if normalization is off, or if there are only images, which have their scale already.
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
        let statistics = self.statistics().map(|statistic| inputs.graph.tensor(statistic));
        GraphInputs { vector: inputs.vector.map(|vector| standardize(vector, statistics)), ..inputs }
    }

    /// The mean and the variance, each [1, 1, width].
    fn statistics(&self) -> [Tensor<3>; 2] {
        [&self.mean, &self.variance].map(|block| block.values.clone().unsqueeze())
    }

    /// Mixes the statistics of `observations` [B, width] into the running ones, with a `weight` of 0 to 1.
    pub fn update(&mut self, observations: Tensor<2>, weight: f32) {
        let batch_mean = observations.clone().mean_dim(0);
        let delta = batch_mean.clone() - self.mean.values.clone();
        let batch_variance = (observations - batch_mean).square().mean_dim(0);
        self.variance
            .values
            .inplace(|old| (old + delta.clone().square() * weight) * (1.0 - weight) + batch_variance * weight);
        self.mean.values.inplace(|old| old + delta * weight);
    }
}

fn standardize<T: Array>(vector: T, [mean, variance]: [T; 2]) -> T {
    let centered = vector - mean;
    let std = variance.clip(MIN_VARIANCE, f32::MAX).elementwise(Function::Sqrt);
    (centered / std).clip(-CLIP, CLIP)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, spec, tensor};

    #[test]
    fn two_batches_give_the_statistics_of_both_and_outliers_are_clipped() {
        let mut normalizer = Normalizer::new(&spec::<toml::Table>("sac", "normalize_observations = true").0).unwrap();
        normalizer.update(tensor([[1.0, 7.0, 0.0], [3.0, 7.0, 0.0]]), 1.0);
        normalizer.update(tensor([[5.0, 7.0, 0.0], [7.0, 7.0, 0.0]]), 0.5);
        let observation = normalizer.apply(Inputs { vector: Some(tensor([[[9.0, 7.0, -1.0]]])), images: Vec::new() });
        assert_close(observation.vector.unwrap(), &[5f32.sqrt(), 0.0, -5.0]);
    }
}
