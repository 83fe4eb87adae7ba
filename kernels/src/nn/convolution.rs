//! A convolution with its bias and ReLU, as a matrix product that reads each patch where it lies in its image.

use burn::tensor::Tensor;

use super::blocks::{Block, Blocks};
use super::im2col::Window;
use super::layer::Layer;
use super::pass::{add_rows, copy_gradient};
use crate::gemm::left::Indexed;
use crate::gemm::microkernel::Epilogue;
use crate::gemm::{Engine, Gemm, Precision, multiply_indexed};
use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Context, Kernel, Operand, apply};
use crate::runtime::isa::Isa;
use crate::runtime::matrix::{Matrix, MatrixMut, ScratchMatrix};
use crate::runtime::scalar_math::add_assign;
use crate::runtime::threads::threads_for;

/// With several jobs for each thread, one that loses its core to an actor holds up less.
const JOBS_PER_THREAD: usize = 8;
/// A smaller block would spend too much of its time packing weights and adding up their gradients.
const MIN_BLOCK_PATCHES: usize = 192;
/// The most patches whose gradients are held at once, so that they stay in the L2 cache.
const MAX_PATCHES_HELD: usize = 200;

/// Applies a dense `layer` and a ReLU, in f32, to each patch of `images` [1 or M, B, height, width, channels]. With
/// `weights` [M, size], the result is [M, B, height', width', filters].
pub fn convolve(layer: &Layer, window: Window, weights: &Tensor<2>, images: &Tensor<5>) -> Option<Tensor<5>> {
    convolve_with(Isa::best(), layer, window, weights, images)
}

/// Runs [`convolve`] on a chosen instruction set, for tests.
pub fn convolve_with(
    isa: Isa,
    layer: &Layer,
    window: Window,
    weights: &Tensor<2>,
    images: &Tensor<5>,
) -> Option<Tensor<5>> {
    let operands = [Operand::new(images)?, Operand::new(weights)?];
    let [groups, batch_size, height, width, channels] = images.dims();
    let [members, member_size] = weights.dims();
    let Window { side, stride } = window;
    assert!(layer.inputs == side * side * channels && (groups == 1 || groups == members), "the images do not fit");
    let [rows, columns] = [height, width].map(|length| window.positions(length));
    let threads = threads_for(members * batch_size * rows * columns * member_size);
    let most_blocks = (batch_size * rows * columns / MIN_BLOCK_PATCHES).clamp(1, batch_size);
    let blocks_per_member = (JOBS_PER_THREAD * threads).div_ceil(members).min(most_blocks);

    let image_size = height * width * channels;
    let mut corners = Vec::new();
    for image in 0..batch_size.div_ceil(blocks_per_member) {
        for y in 0..rows {
            corners.extend((0..columns).map(|x| image * image_size + (y * width + x) * stride * channels));
        }
    }
    let line = |y: usize| (0..side * channels).map(move |element| y * width * channels + element);
    let kernel = Convolution {
        isa,
        layer: layer.clone(),
        corners,
        elements: (0..side).flat_map(line).collect(),
        line_size: side * channels,
        patches_per_image: rows * columns,
        blocks: Blocks { groups, members, batch_size, input_size: image_size, member_size, blocks_per_member, threads },
    };
    Some(apply(kernel, operands, [members, batch_size, rows, columns, layer.outputs]))
}

struct Convolution {
    isa: Isa,
    layer: Layer,
    /// Where each patch starts, in as many consecutive images as one job has.
    corners: Vec<usize>,
    /// Where each element of a patch lies, from its corner.
    elements: Vec<usize>,
    /// The floats in one line of a patch, which are consecutive.
    line_size: usize,
    patches_per_image: usize,
    /// Each row of a block is one image.
    blocks: Blocks,
}

impl Convolution {
    /// The block's patches, [images * positions, inputs].
    fn patches<'a>(&'a self, block: &Block<'a>) -> Indexed<'a> {
        Indexed::new(block.input, &self.corners[..block.rows.len() * self.patches_per_image], &self.elements)
    }

    fn weight_matrix<'a>(&self, weights: &'a [f32]) -> Matrix<'a> {
        Matrix::new(&weights[self.layer.weight.clone()], self.layer.outputs)
    }

    fn weight_gradient(&self, patches: Indexed<'_>, gradient: Matrix<'_>, grad_weights: &mut [f32]) {
        let mut grad_matrix = MatrixMut::new(&mut grad_weights[self.layer.weight.clone()], self.layer.outputs);
        multiply_indexed(self.isa, Gemm::new(patches.transposed(), gradient), &mut grad_matrix);
        let grad_bias = &mut grad_weights[self.layer.bias.clone()];
        grad_bias.fill(0.0);
        self.isa.vectorized(
            #[inline(always)]
            || add_rows(gradient, grad_bias),
        );
    }

    /// Works out the gradient of each patch, and adds it to the place that the patch came from.
    fn image_gradient(&self, weights: &[f32], gradient: Matrix<'_>, grad_images: &mut [f32]) {
        let engine = Engine { isa: self.isa, precision: Precision::F32 };
        let [patches, _] = gradient.shape();
        grad_images.fill(0.0);
        for first in (0..patches).step_by(MAX_PATCHES_HELD) {
            let held = first..patches.min(first + MAX_PATCHES_HELD);
            let mut grad_patches = ScratchMatrix::new([held.len(), self.layer.inputs]);
            let gemm = Gemm::new(gradient.rows(held.clone()), self.weight_matrix(weights).transposed());
            engine.multiply(gemm, &mut grad_patches.view_mut());
            self.isa.vectorized(
                #[inline(always)]
                || {
                    for (patch, corner) in self.corners[held].iter().enumerate() {
                        let lines = grad_patches.view().row(patch).chunks_exact(self.line_size);
                        for (line, start) in lines.zip(self.elements.iter().step_by(self.line_size)) {
                            add_assign(&mut grad_images[corner + start..], line);
                        }
                    }
                },
            );
        }
    }
}

impl Kernel<2> for Convolution {
    type Saved = Vec<()>;

    fn forward(&self, inputs: [&[f32]; 2], _: bool) -> (Buffer, Vec<()>) {
        self.blocks.forward(inputs, self.patches_per_image * self.layer.outputs, |block, output| {
            let gemm = Gemm {
                left: self.patches(&block),
                right: self.weight_matrix(block.weights),
                bias: Some(&block.weights[self.layer.bias.clone()]),
                epilogue: Epilogue::Relu,
            };
            multiply_indexed(self.isa, gemm, &mut MatrixMut::new(output, self.layer.outputs));
        })
    }

    fn backward(
        &self,
        context: Context<'_, Vec<()>, 2>,
        grad_output: &[f32],
        needs_grad: [bool; 2],
    ) -> [Option<Buffer>; 2] {
        self.blocks.backward(context.inputs, context.saved, needs_grad, |block, (), gradients| {
            let rows = block.rows.start * self.patches_per_image..block.rows.end * self.patches_per_image;
            let [output, grad_output] =
                [context.output, grad_output].map(|array| Matrix::new(array, self.layer.outputs).rows(rows.clone()));
            let mut gradient = ScratchMatrix::new(output.shape());
            self.isa.vectorized(
                #[inline(always)]
                || copy_gradient(grad_output, Some(output), &mut gradient.view_mut()),
            );
            if let Some(grad_weights) = gradients.weights {
                self.weight_gradient(self.patches(&block), gradient.view(), grad_weights);
            }
            if let Some(grad_images) = gradients.input {
                self.image_gradient(block.weights, gradient.view(), grad_images);
            }
        })
    }
}
