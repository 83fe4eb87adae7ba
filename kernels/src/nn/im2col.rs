//! Cutting images into the patches that a convolution sees, and adding their gradients back.

use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Context, Kernel, Operand, apply};
use crate::runtime::scalar_math::add_assign;
use crate::runtime::threads::{run_jobs, threads_for};

/// Copying a float takes about as long as this many multiply-adds of a matrix product.
const COST_PER_ELEMENT: usize = 32;

/// A convolution's square window.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    pub side: usize,
    pub stride: usize,
}

impl Window {
    /// The number of positions that the window takes along an axis of this `length`.
    pub fn positions(self, length: usize) -> usize {
        (length - self.side) / self.stride + 1
    }
}

/// Cuts `images` [G, B, height, width, channels] into patches, [G, B * positions, side * side * channels], in one pass.
pub fn im2col(images: &Tensor<5>, window: Window) -> Option<Tensor<3>> {
    let [groups, batch_size, height, width, channels] = images.dims();
    let mut line_starts = Vec::with_capacity(window.positions(height) * window.positions(width) * window.side);
    for y in 0..window.positions(height) {
        for x in 0..window.positions(width) {
            let top = y * window.stride;
            let left = x * window.stride;
            line_starts.extend((top..top + window.side).map(|row| (row * width + left) * channels));
        }
    }
    let line_size = window.side * channels;
    let shape = [groups, batch_size * line_starts.len() / window.side, window.side * line_size];
    let kernel = Im2col { line_starts, line_size, image_size: height * width * channels };
    Some(apply(kernel, [Operand::new(images)?], shape))
}

struct Im2col {
    /// Where in an image each line of each patch starts.
    line_starts: Vec<usize>,
    /// The floats in one line of a patch.
    line_size: usize,
    /// The floats in one image.
    image_size: usize,
}

impl Im2col {
    /// The floats in all the patches of one image.
    fn patches_size(&self) -> usize {
        self.line_starts.len() * self.line_size
    }
}

impl Kernel<1> for Im2col {
    type Saved = ();

    fn forward(&self, [images]: [&[f32]; 1], _: bool) -> (Buffer, ()) {
        let mut patches = Buffer::new(images.len() / self.image_size * self.patches_size());
        let threads = threads_for(COST_PER_ELEMENT * patches.len());
        let jobs: Vec<_> = patches.chunks_mut(self.patches_size()).zip(images.chunks(self.image_size)).collect();
        run_jobs(threads, jobs, |(patches, image)| {
            for (line, &start) in patches.chunks_mut(self.line_size).zip(&self.line_starts) {
                line.copy_from_slice(&image[start..start + self.line_size]);
            }
        });
        (patches, ())
    }

    fn backward(&self, context: Context<'_, (), 1>, grad_output: &[f32], _: [bool; 1]) -> [Option<Buffer>; 1] {
        let mut grad_images = Buffer::new(context.inputs[0].len());
        let threads = threads_for(COST_PER_ELEMENT * grad_output.len());
        let jobs: Vec<_> =
            grad_images.chunks_mut(self.image_size).zip(grad_output.chunks(self.patches_size())).collect();
        run_jobs(threads, jobs, |(grad_image, grad_patches)| {
            grad_image.fill(0.0);
            for (grad_line, &start) in grad_patches.chunks(self.line_size).zip(&self.line_starts) {
                add_assign(&mut grad_image[start..], grad_line);
            }
        });
        [Some(grad_images)]
    }
}
