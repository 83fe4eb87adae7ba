//! Layers whose weights carry learned, factorized noise.
//!
//! From "Noisy Networks for Exploration" (Fortunato et al.).

use burn::tensor::Tensor;

use super::{Mlp, Network, Weights, network_of};
use crate::base::{Random, normals};
use crate::onnx::Value;

/// An [`Mlp`] whose weights are mean + sigma * noise. Without `sigma` it is a plain one.
#[derive(Clone)]
pub struct NoisyMlp {
    mean: Mlp,
    sigma: Option<Weights>,
}

network_of!(NoisyMlp: mean, sigma);

impl NoisyMlp {
    /// Each weight's sigma starts at `sigma0 / sqrt(inputs)`. `mean` has no layer norm.
    pub fn new(mean: Mlp, sigma0: f32) -> Self {
        let sigma = (sigma0 > 0.0).then(|| {
            let layout = mean.weights.layout.iter().map(|(name, shape)| (format!("{name}_sigma"), shape.clone()));
            let initial = |parameter: usize, length| {
                // Each layer has two parameters, its weight and its bias.
                let layer = &mean.layers[parameter / 2];
                vec![sigma0 / (layer.inputs as f32).sqrt(); length]
            };
            Weights::new(layout.collect(), mean.weights.members(), &mean.weights.values.device(), initial)
        });
        Self { mean, sigma }
    }

    /// Uses fresh noise from `random`, or the mean weights alone if there is no stream.
    pub fn forward(&self, input: Tensor<3>, random: Option<&mut Random>) -> Tensor<3> {
        let (Some(sigma), Some(random)) = (&self.sigma, random) else { return self.mean.forward(input) };
        let layers = &self.mean.layers;
        let members = sigma.members();
        let units: usize = layers.iter().map(|layer| layer.inputs + layer.outputs).sum();
        let normals = normals([members, units], random, &sigma.values.device());
        let perturbed = |mean: Tensor<2>| {
            covey_kernels::perturb(layers, &mean, &sigma.values, &normals)
                .or_else(|| covey_kernels::gpu::perturb(layers, &mean, &sigma.values, &normals))
                .expect("every device has a kernel for noisy weights")
        };
        self.mean.map(perturbed).forward(input)
    }

    pub fn export<'g>(&self, input: Value<'g>) -> Value<'g> {
        self.mean.export(input)
    }
}

/// Noise for every weight, [M, size], from factors for each layer's inputs and then its outputs.
/// A weight gets the product of its two factors, and a bias that of its output. A factor is sign(ε) sqrt(|ε|), for a
/// standard normal ε. This is the kernels' reference.
#[cfg(test)]
pub(crate) fn noise(layers: &[covey_kernels::Layer], factors: &Tensor<2>) -> Tensor<2> {
    let mut start = 0;
    let mut parts = Vec::with_capacity(2 * layers.len());
    for layer in layers {
        let inputs = factors.clone().narrow(1, start, layer.inputs);
        let outputs = factors.clone().narrow(1, start + layer.inputs, layer.outputs);
        start += layer.inputs + layer.outputs;
        let outer_product = inputs.unsqueeze_dim::<3>(2) * outputs.clone().unsqueeze_dim(1);
        parts.push(outer_product.flatten(1, 2));
        parts.push(outputs);
    }
    Tensor::cat(parts, 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::to_host;
    use crate::nn::{Architecture, Init};
    use crate::testing::{assert_close, device, random, tensor};
    use covey_kernels::{Activation, Precision};

    fn linear(inputs: usize, outputs: usize) -> Mlp {
        let architecture = Architecture::new(vec![inputs, outputs], Activation::Relu, Precision::F32);
        Mlp::new("net", &architecture, 1, Init::FanIn, &mut random(), &device()).map(|values| values * 0.0)
    }

    #[test]
    fn a_weights_noise_is_the_product_of_its_two_factors() {
        assert_close(noise(&linear(2, 2).layers, &tensor([[2.0, 3.0, 5.0, 7.0]])), &[10.0, 14.0, 15.0, 21.0, 5.0, 7.0]);
    }

    #[test]
    fn noise_has_the_initial_size_and_is_off_without_a_stream() {
        let net = NoisyMlp::new(linear(4, 20_000), 0.5);
        let zeros = tensor([[[0.0; 4]]]);
        assert!(to_host(net.forward(zeros.clone(), None)).iter().all(|&x| x == 0.0));
        // The biases alone: 0.5 / sqrt(4) times a factor whose mean square is sqrt(2 / pi).
        let mean_square = to_host(net.forward(zeros, Some(&mut random())).square().mean())[0];
        assert!((mean_square / (0.0625 * 0.797885) - 1.0).abs() < 0.02, "{mean_square}");
    }
}
