//! A network that is told which quantile to give (IQN): its features are multiplied by an embedding of the fraction.
//!
//! From "Implicit Quantile Networks for Distributional Reinforcement Learning" (Dabney, Ostrovski, Silver and Munos).

use std::f32::consts::PI;

use burn::tensor::Tensor;

use super::Quantiles;
use crate::base::Random;
use crate::data::AgentSpec;
use crate::nn::{Architecture, Array, Init, Mlp, network_of};
use crate::onnx::Value;

#[derive(Clone)]
pub struct Embedding {
    layer: Mlp,
}

network_of!(Embedding: layer);

impl Embedding {
    /// It is as wide as the last layer of `trunk`, and has a layer norm if that has.
    pub fn new(
        name: &str,
        spec: &AgentSpec,
        trunk: (&Architecture, usize),
        own: Quantiles,
        random: &mut Random,
    ) -> Self {
        let (Architecture { widths, layer_norm, precision, .. }, members) = trunk;
        let architecture = Architecture {
            is_trunk: true,
            layer_norm: *layer_norm,
            ..Architecture::new(vec![own.cosines, widths[widths.len() - 1]], own.embedding, *precision)
        };
        Self {
            layer: Mlp::new(&format!("{name}.fractions"), &architecture, members, Init::FanIn, random, &spec.device),
        }
    }

    /// [M, B * N, H] from `features` [1 or M, B, H] and fractions `at` [1 or M, 1 or B, N].
    pub fn merge(&self, features: Tensor<3>, at: Tensor<3>) -> Tensor<3> {
        let [groups, rows, count] = at.dims();
        let cosines = self.frequencies().len();
        let column = at.reshape([groups, rows * count, 1]);
        let waves = covey_kernels::cosines(&column, cosines)
            .unwrap_or_else(|| (column.clone() * column.constant(&self.frequencies())).cos());
        let embedded = self.layer.forward(waves);
        let [[members, _, width], [_, rows, _]] = [embedded.dims(), features.dims()];
        let features = if features.dims()[0] < members { features.expand([members, rows, width]) } else { features };
        covey_kernels::modulate(&features, &embedded, count).unwrap_or_else(|| modulate(features, embedded, count))
    }

    pub fn export<'g>(&self, features: Value<'g>, at: Value<'g>, count: usize) -> Value<'g> {
        let waves = (at.reshape(&[1, -1, 1]) * at.constant(&self.frequencies())).apply("Cos", &[]);
        let width = self.layer.outputs() as i64;
        let embedded = self.layer.export(waves).reshape(&[0, -1, count as i64, width]);
        (features.reshape(&[0, 0, 1, -1]) * embedded).reshape(&[0, -1, width])
    }

    /// The frequency 0 is the layer's bias.
    fn frequencies(&self) -> Vec<f32> {
        (1..=self.layer.layers[0].inputs).map(|multiple| PI * multiple as f32).collect()
    }
}

/// Each row of `features` [M, B, H] times each of its `count` rows of `embedded` [M, N or B * N, H].
fn modulate(features: Tensor<3>, embedded: Tensor<3>, count: usize) -> Tensor<3> {
    let [members, rows, width] = embedded.dims();
    (features.unsqueeze_dim::<4>(2) * embedded.reshape([members, rows / count, count, width])).flatten(1, 2)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::{to_device, to_host};
    use crate::testing::{assert_close, device, gradient, random};

    #[test]
    fn the_fused_cosines_and_product_are_the_plain_ones() {
        let mut random = random();
        let mut normals = |shape: [usize; 3]| to_device(random.normals(shape.iter().product()), shape, &device());
        let at = normals([1, 30, 1]).abs().clamp(0.0, 1.0);
        let frequencies: Vec<_> = (1..=19).map(|multiple| PI * multiple as f32).collect();
        assert_close(
            covey_kernels::cosines(&at, 19).unwrap(),
            &to_host((at.clone() * at.constant(&frequencies)).cos()),
        );

        for embedded_rows in [3, 12] {
            let [features, embedded, pull] = [4, embedded_rows, 12].map(|rows| normals([2, rows, 21]));
            let outcome = |merge: fn(Tensor<3>, Tensor<3>) -> Tensor<3>| {
                let pulled = |features, embedded| merge(features, embedded) * pull.clone();
                let of_features = gradient(features.clone(), |features| pulled(features, embedded.clone()));
                let of_embedded = gradient(embedded.clone(), |embedded| pulled(features.clone(), embedded));
                Tensor::cat(vec![merge(features.clone(), embedded.clone()), of_features, of_embedded], 1)
            };
            assert_close(
                outcome(|a, b| covey_kernels::modulate(&a, &b, 3).unwrap()),
                &to_host(outcome(|a, b| modulate(a, b, 3))),
            );
        }
    }
}
