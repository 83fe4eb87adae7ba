//! Cutting images into the patches that a convolution sees, and adding their gradients back.

use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Kernel, Operand, Trace, apply};
use crate::runtime::threads::{run_all, threads_for};

/// Copying a float takes about as long as this many multiply-adds of a matrix product.
const COST: usize = 32;

#[derive(Debug, Clone, Copy)]
pub struct Window {
    pub side: usize,
    pub stride: usize,
}

impl Window {
    /// How many times it fits along an axis.
    pub fn positions(self, length: usize) -> usize {
        (length - self.side) / self.stride + 1
    }
}

/// Cuts images into patches, in one pass.
pub fn im2col(images: &Tensor<5>, window: Window) -> Option<Tensor<3>> {
    let [groups, rows, height, width, channels] = images.dims();
    let line = window.side * channels;
    let corners = (0..window.positions(height))
        .flat_map(|y| (0..window.positions(width)).map(move |x| (y * window.stride, x * window.stride)));
    let starts =
        corners.flat_map(|(y, x)| (y..y + window.side).map(move |y| (y * width + x) * channels)).collect::<Vec<_>>();
    let shape = [groups, rows * starts.len() / window.side, window.side * line];
    Some(apply(Patches { starts, line, image: height * width * channels }, [Operand::of(images)?], shape))
}

struct Patches {
    /// Where in an image each line of each patch starts.
    starts: Vec<usize>,
    /// Floats in one line of a patch, and in one image.
    line: usize,
    image: usize,
}

impl Kernel<1> for Patches {
    type Saved = ();

    fn forward(&self, [images]: [&[f32]; 1], _: bool) -> (Buffer, ()) {
        let cut = self.starts.len() * self.line;
        let mut patches = Buffer::new(images.len() / self.image * cut);
        run_all(
            threads_for(COST * patches.len()),
            patches.chunks_mut(cut).zip(images.chunks(self.image)).collect(),
            |(patches, image)| {
                for (line, &start) in patches.chunks_mut(self.line).zip(&self.starts) {
                    line.copy_from_slice(&image[start..start + self.line]);
                }
            },
        );
        (patches, ())
    }

    fn backward(&self, trace: Trace<'_, (), 1>, gradient: &[f32], _: [bool; 1]) -> [Option<Buffer>; 1] {
        let mut images = Buffer::new(trace.inputs[0].len());
        let jobs = images.chunks_mut(self.image).zip(gradient.chunks(self.starts.len() * self.line)).collect();
        run_all(threads_for(COST * gradient.len()), jobs, |(image, patches): (&mut [f32], &[f32])| {
            image.fill(0.0);
            for (line, &start) in patches.chunks(self.line).zip(&self.starts) {
                image[start..].iter_mut().zip(line).for_each(|(sum, value)| *sum += value);
            }
        });
        [Some(images)]
    }
}
