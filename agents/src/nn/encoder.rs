//! From inputs to one vector of features: images pass through a convolutional trunk.

use burn::tensor::{Device, Tensor};
use covey_kernels::{Activation, Precision, Window};

use super::observations::Image;
use super::{Architecture, GraphInputs, Init, Inputs, Mlp, Network, Weights};
use crate::base::Random;
use crate::onnx::{Attribute, Value};

/// Filters and window of each convolution: DQN's three for large images, MinAtar's one for small.
fn convolutions(image: Image) -> &'static [(usize, Window)] {
    const LARGE: [(usize, Window); 3] =
        [(32, Window { side: 8, stride: 4 }), (64, Window { side: 4, stride: 2 }), (64, Window { side: 3, stride: 1 })];
    const SMALL: [(usize, Window); 1] = [(16, Window { side: 3, stride: 1 })];
    if image.height.min(image.width) >= 36 { &LARGE } else { &SMALL }
}

pub fn trunk_features(image: Image) -> usize {
    let shrink = |(height, width, _), &(filters, window): &(usize, Window)| {
        (window.positions(height), window.positions(width), filters)
    };
    let (height, width, filters) = convolutions(image).iter().fold((image.height, image.width, 0), shrink);
    height * width * filters
}

/// Every member has trunks of its own. A convolution is a dense layer applied to each patch.
#[derive(Clone)]
pub struct Encoder {
    trunks: Vec<Vec<(Window, Mlp)>>,
}

impl Network for Encoder {
    fn blocks(&mut self) -> Vec<&mut Weights> {
        self.trunks.iter_mut().flatten().flat_map(|(_, layer)| layer.blocks()).collect()
    }
}

impl Encoder {
    pub fn new(
        name: &str,
        observations: &super::Observations,
        precision: Precision,
        members: usize,
        init: Init,
        random: &mut Random,
        device: &Device,
    ) -> Self {
        let mut trunks = Vec::new();
        for (index, image) in observations.images().enumerate() {
            let mut channels = image.channels;
            let layer = |(depth, &(filters, window)): (usize, &(usize, Window))| {
                let widths = vec![window.side * window.side * std::mem::replace(&mut channels, filters), filters];
                let architecture =
                    Architecture { is_trunk: true, ..Architecture::new(widths, Activation::Relu, precision) };
                (
                    window,
                    Mlp::new(&format!("{name}.image{index}.conv{depth}"), &architecture, members, init, random, device),
                )
            };
            trunks.push(convolutions(image).iter().enumerate().map(layer).collect());
        }
        Self { trunks }
    }

    /// [G or M, B, features]: each image's, the vector, then `extra` [1, B, any] if given.
    pub fn forward(&self, inputs: &Inputs, extra: Option<Tensor<3>>) -> Tensor<3> {
        let observation = self.trunks.iter().zip(&inputs.images).map(|(trunk, image)| {
            trunk.iter().fold(image.clone(), |image, (window, layer)| convolve(image, *window, layer)).flatten(2, 4)
        });
        let mut parts: Vec<Tensor<3>> = observation.chain(inputs.vector.clone()).chain(extra).collect();
        if parts.len() == 1 {
            return parts.remove(0);
        }
        let [members, rows, _] = parts[0].dims();
        let widen = |part: Tensor<3>| match part.dims() {
            [1, _, width] if members > 1 => part.expand([members, rows, width]),
            _ => part,
        };
        Tensor::cat(parts.into_iter().map(widen).collect(), 2)
    }

    pub fn export<'g>(&self, inputs: &GraphInputs<'g>, extra: Option<Value<'g>>) -> Value<'g> {
        let members = self.trunks.first().map_or(1, |trunk| trunk[0].1.weights.members() as i64);
        let observation = self.trunks.iter().zip(&inputs.images).map(|(trunk, image)| {
            let filters = trunk[trunk.len() - 1].1.layers[0].outputs as i64;
            let planes = trunk.iter().fold(image.repeat(&[1, members, 1, 1]), |image, (window, layer)| {
                export_convolution(image, *window, layer)
            });
            planes.reshape(&[0, members, filters, -1]).permute(&[1, 0, 3, 2]).reshape(&[0, 0, -1])
        });
        let shared = inputs.vector.into_iter().chain(extra).map(|part| part.repeat(&[members, 1, 1]));
        inputs.graph.concat(&observation.chain(shared).collect::<Vec<_>>(), 2)
    }
}

/// [B, M * channels, height, width] to [B, M * filters, height', width']: a group for each member.
fn export_convolution<'g>(image: Value<'g>, Window { side, stride }: Window, mlp: &Mlp) -> Value<'g> {
    let graph = image.graph;
    let layer = &mlp.layers[0];
    let members = mlp.weights.members();
    let weight =
        mlp.part(layer, &layer.weight).reshape([members, side, side, layer.inputs / (side * side), layer.outputs]);
    let weight = graph.tensor(weight.permute([0, 4, 3, 1, 2]).flatten::<4>(0, 1));
    let bias = graph.tensor(mlp.part(layer, &layer.bias).flatten::<1>(0, 2));
    let attributes = vec![Attribute::int("group", members as i64), Attribute::ints("strides", &[stride as i64; 2])];
    graph.node("Conv", &[image, weight, bias], attributes).apply("Relu", &[])
}

/// [G, B, height, width, channels] to [M, B, height', width', filters].
fn convolve(image: Tensor<5>, window: Window, layer: &Mlp) -> Tensor<5> {
    let [_, rows, height, width, _] = image.dims();
    let filtered = layer.forward(covey_kernels::im2col(&image, window).unwrap_or_else(|| im2col(image, window)));
    let [members, _, filters] = filtered.dims();
    filtered.reshape([members, rows, window.positions(height), window.positions(width), filters])
}

/// [G, B, height, width, channels] to [G, B * height' * width', side * side * channels].
pub(crate) fn im2col(image: Tensor<5>, Window { side, stride }: Window) -> Tensor<3> {
    let [groups, rows, height, width, channels] = image.dims();
    let lines = image.reshape([groups * rows, height, width * channels]);
    let strips: Tensor<4> = lines.unfold(2, side * channels, stride * channels);
    let squares: Tensor<5> = strips.unfold(1, side, stride);
    squares.swap_dims(3, 4).reshape([groups as i32, -1, (side * side * channels) as i32])
}

#[cfg(test)]
mod tests {
    use burn::tensor::module::conv2d;
    use burn::tensor::ops::ConvOptions;
    use covey_proto::{Dtype, Field};

    use super::*;
    use crate::base::{to_device, to_host};
    use crate::nn::Observations;
    use crate::testing::{assert_close, device, random};
    use covey_kernels::Precision;

    #[test]
    fn a_dense_layer_on_patches_is_a_convolution() {
        let architecture = Architecture::new(vec![3 * 3 * 2, 4], Activation::Relu, Precision::F32);
        let layer = Mlp::new("conv", &architecture, 1, Init::FanIn, &mut random(), &device());
        let image = to_device(random().normals(3 * 7 * 8 * 2), [1, 3, 7, 8, 2], &device());

        let part = |start, length| layer.weights.values.clone().narrow(1, start, length);
        let filters = part(0, 72).reshape([3, 3, 2, 4]).permute([3, 2, 0, 1]);
        let options = ConvOptions::new([2, 2], [0, 0], [1, 1], 1);
        let expected = conv2d(
            image.clone().squeeze_dim::<4>(0).permute([0, 3, 1, 2]),
            filters,
            Some(part(72, 4).reshape([4])),
            options,
        );
        assert_close(convolve(image, Window { side: 3, stride: 2 }, &layer), &to_host(expected.permute([0, 2, 3, 1])));
    }

    #[test]
    fn the_trunks_have_the_published_sizes() {
        let features =
            |dtype, shape: &[usize], frames| Observations::new(&[Field::new("x", dtype, shape)], frames).features();
        assert_eq!(features(Dtype::Uint8, &[84, 84], 4), 3136);
        assert_eq!(features(Dtype::Bool, &[10, 10, 4], 1), 1024);
    }
}
