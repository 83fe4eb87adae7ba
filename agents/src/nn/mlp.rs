//! A stack of multilayer perceptrons: the one network type, and where the fast kernels plug in.

use std::ops::Range;
use std::sync::Arc;

use burn::tensor::{Device, Tensor, activation};
use covey_kernels::{Activation, Layer, Precision};

use super::{Weights, network_of};
use crate::base::{Random, to_device};
use crate::onnx::Value;

#[derive(Debug, Clone, Copy)]
pub enum Init {
    /// Xavier-uniform weights and zero biases.
    Xavier,
    /// Weights and biases uniform in +-1 / sqrt(inputs), as in PyTorch.
    FanIn,
    /// Zero biases, and weights with the variance of an orthogonal matrix's. That is scaled by the root of 2 in a
    /// hidden layer, and by this in the last.
    Gain(f64),
}

/// A hidden layer is linear, then dropout, then layer norm, then the activation.
#[derive(Debug, Clone)]
pub struct Architecture {
    /// The input, then each layer's output.
    pub widths: Vec<usize>,
    pub activation: Activation,
    /// Treat the last layer as a hidden one, for a trunk that feeds other networks.
    pub is_trunk: bool,
    pub layer_norm: bool,
    pub dropout: f32,
    pub precision: Precision,
}

impl Architecture {
    pub fn new(widths: Vec<usize>, activation: Activation, precision: Precision) -> Self {
        Self { widths, activation, is_trunk: false, layer_norm: false, dropout: 0.0, precision }
    }

    fn layers(&self) -> Arc<[Layer]> {
        let mut end = 0;
        let mut next = |length: usize| {
            end += length;
            end - length..end
        };
        let layer = |(index, pair): (usize, &[usize])| {
            let inputs = pair[0];
            let outputs = pair[1];
            let is_hidden = self.is_trunk || index + 2 < self.widths.len();
            Layer {
                inputs,
                outputs,
                weight: next(inputs * outputs),
                bias: next(outputs),
                norm: (is_hidden && self.layer_norm).then(|| (next(outputs), next(outputs))),
                activation: is_hidden.then_some(self.activation),
                dropout: if is_hidden { self.dropout } else { 0.0 },
            }
        };
        self.widths.windows(2).enumerate().map(layer).collect()
    }
}

#[derive(Clone)]
pub struct Mlp {
    pub layers: Arc<[Layer]>,
    pub precision: Precision,
    pub weights: Weights,
}

network_of!(Mlp: weights);

impl Mlp {
    /// Members are initialized independently.
    pub fn new(
        name: &str,
        architecture: &Architecture,
        members: usize,
        init: Init,
        random: &mut Random,
        device: &Device,
    ) -> Self {
        let layers = architecture.layers();
        // For each part, the middle and half-width of its initial values.
        let mut layout = Vec::new();
        let mut ranges = Vec::new();
        for (index, &Layer { inputs, outputs, ref norm, activation, .. }) in layers.iter().enumerate() {
            let (weight, bias) = match init {
                Init::Xavier => ((6.0 / (inputs + outputs) as f64).sqrt(), 0.0),
                Init::Gain(last) => {
                    (activation.map_or(last, |_| 2f64.sqrt()) * (3.0 / inputs.max(outputs) as f64).sqrt(), 0.0)
                }
                Init::FanIn => ((inputs as f64).sqrt().recip(), (inputs as f64).sqrt().recip()),
            };
            let mut parts =
                vec![("weight", vec![inputs, outputs], (0.0, weight)), ("bias", vec![outputs], (0.0, bias))];
            if norm.is_some() {
                parts.extend([("gain", vec![outputs], (1.0, 0.0)), ("shift", vec![outputs], (0.0, 0.0))]);
            }
            for (part, shape, range) in parts {
                layout.push((format!("{name}.{index}.{part}"), shape));
                ranges.push(range);
            }
        }
        let weights = Weights::new(layout.into(), members, device, |part, length| {
            let (middle, spread) = ranges[part];
            (0..length).map(|_| random.uniform(middle - spread, middle + spread) as f32).collect()
        });
        Self { layers, precision: architecture.precision, weights }
    }

    /// Zeroes the last layer, so that every output starts at 0.
    pub fn with_zero_output(mut self) -> Self {
        let start = self.layers[self.layers.len() - 1].weight.start;
        self.weights.values.inplace(|values| {
            let last = values.clone().narrow(1, start, values.dims()[1] - start);
            Tensor::cat(vec![values.narrow(1, 0, start), last.zeros_like()], 1)
        });
        self
    }

    pub fn outputs(&self) -> usize {
        self.layers[self.layers.len() - 1].outputs
    }

    /// [1 or M, B, inputs] to [M, B, outputs]. An input with one member is shared by all.
    pub fn forward(&self, input: Tensor<3>) -> Tensor<3> {
        self.forward_with_dropout(input, None)
    }

    /// The seed chooses the units that are dropped. Without one, none is.
    pub fn forward_with_dropout(&self, input: Tensor<3>, seed: Option<u64>) -> Tensor<3> {
        covey_kernels::mlp(&self.layers, self.precision, &self.weights.values, &input, seed)
            .unwrap_or_else(|| self.compose(input, seed))
    }

    /// The network in plain tensor operations: for devices without a kernel, and as its reference.
    pub fn compose(&self, mut x: Tensor<3>, seed: Option<u64>) -> Tensor<3> {
        let members = self.weights.members();
        let rows = x.dims()[1];
        for (index, layer) in self.layers.iter().enumerate() {
            let part = |range| self.part(layer, range);
            x = x.expand([members, rows, layer.inputs]).matmul(part(&layer.weight)) + part(&layer.bias);
            if let Some(dropout) = covey_kernels::Dropout::new(layer.dropout, seed, index) {
                let factors = (0..x.shape().num_elements()).map(|unit| dropout.factor(unit)).collect();
                x = x.clone() * to_device(factors, x.dims(), &self.weights.values.device().inner());
            }
            if let Some((gain, shift)) = &layer.norm {
                x = standardize(x) * part(gain) + part(shift);
            }
            x = match layer.activation {
                None => x,
                Some(Activation::Relu) => activation::relu(x),
                Some(Activation::Tanh) => x.tanh(),
                Some(Activation::Gelu) => activation::gelu(x),
                Some(Activation::Mish) => activation::mish(x),
                Some(Activation::Sigmoid) => activation::sigmoid(x),
            };
        }
        x
    }

    /// One of a layer's parts, [M, inputs or 1, outputs].
    pub fn part(&self, layer: &Layer, range: &Range<usize>) -> Tensor<3> {
        let values = self.weights.values.clone().narrow(1, range.start, range.len());
        values.reshape([self.weights.members(), range.len() / layer.outputs, layer.outputs])
    }

    pub fn export<'g>(&self, mut x: Value<'g>) -> Value<'g> {
        let graph = x.graph;
        for layer in self.layers.iter() {
            let part = |range| graph.tensor(self.part(layer, range));
            x = x.matmul(part(&layer.weight)) + part(&layer.bias);
            if let Some((gain, shift)) = &layer.norm {
                x = export_standardize(x) * part(gain) + part(shift);
            }
            x = match layer.activation {
                None => x,
                Some(Activation::Relu) => x.apply("Relu", &[]),
                Some(Activation::Tanh) => x.tanh(),
                Some(Activation::Gelu) => x * ((x * std::f32::consts::FRAC_1_SQRT_2).apply("Erf", &[]) + 1.0) * 0.5,
                Some(Activation::Mish) => x * x.apply("Softplus", &[]).tanh(),
                Some(Activation::Sigmoid) => x.apply("Sigmoid", &[]),
            };
        }
        x
    }
}

/// Layer norm over the last axis, without its gain and shift.
pub fn standardize(x: Tensor<3>) -> Tensor<3> {
    let centered = x.clone() - x.mean_dim(2);
    centered.clone() / (centered.square().mean_dim(2) + Layer::NORM_EPSILON).sqrt()
}

pub fn export_standardize(x: Value<'_>) -> Value<'_> {
    let centered = x - x.mean_dim(2);
    centered / ((centered * centered).mean_dim(2) + Layer::NORM_EPSILON).apply("Sqrt", &[])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::to_host;
    use crate::nn::Network;
    use crate::testing::{assert_close, device, random, tensor};

    fn mlp(widths: &[usize], members: usize) -> Mlp {
        let architecture = Architecture::new(widths.to_vec(), Activation::Relu, Precision::F32);
        Mlp::new("net", &architecture, members, Init::Xavier, &mut random(), &device())
    }

    #[test]
    fn each_member_applies_its_own_layers() {
        let mut net = mlp(&[1, 2, 1], 2);
        net.weights.values = tensor([[1.0, -1.0, 0.0, 0.5, 2.0, 3.0, -9.0], [0.0, 0.0, 1.0, 1.0, 1.0, 1.0, 0.0]]);
        assert_close(net.forward(tensor([[[2.0], [-1.0]]])), &[-5.0, -4.5, 2.0, 2.0]);
        assert_close(net.select_members(&[1]).forward(tensor([[[2.0]]])), &[2.0]);
    }

    #[test]
    fn members_start_apart_and_with_one_members_fan_in() {
        let values = to_host(mlp(&[100, 50], 10).weights.values);
        let members: Vec<_> = values.chunks(5050).collect();
        assert_ne!(members[0], members[1]);
        let largest = values.iter().copied().fold(0.0, f32::max);
        assert!((0.199..=0.2).contains(&largest), "{largest}");
    }

    #[test]
    fn weights_load_from_a_snapshot_of_the_same_shape_only() {
        let saved = mlp(&[3, 4, 2], 2).map(|values| values + 1.0);
        let mut other = mlp(&[3, 4, 2], 2);
        other.load(&saved.snapshot()).unwrap();
        assert_eq!(to_host(other.weights.values), to_host(saved.weights.values.clone()));
        let error = mlp(&[3, 5, 2], 2).load(&saved.snapshot()).unwrap_err().0;
        assert!(error.contains("\"net.0.weight\" have shape [2, 3, 4]; these settings need [2, 3, 5]"), "{error}");
    }
}
