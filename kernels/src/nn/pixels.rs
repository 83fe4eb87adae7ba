//! Turning stacked frames into the floats that a convolution reads, in one pass.

use burn::backend::Flex;
use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::flex_tensor;
use crate::runtime::isa::Isa;
use crate::runtime::threads::{run_jobs, threads_for};

/// Writing a float takes about as long as this many multiply-adds of a matrix product.
const COST_PER_ELEMENT: usize = 16;

/// How one observation's image is stored: as [planes, height, width, depth].
#[derive(Debug, Clone, Copy)]
pub struct ImageLayout {
    /// The frames or, if channels come first, all the channels of all frames.
    pub planes: usize,
    pub height: usize,
    pub width: usize,
    /// The channels of a frame if they come last, and otherwise 1.
    pub depth: usize,
}

impl ImageLayout {
    /// The shape [1, B, height, width, planes * depth] of this many values, with their channels last.
    pub fn batch_shape(self, values: usize) -> [usize; 5] {
        [1, values / self.size(), self.height, self.width, self.planes * self.depth]
    }

    fn size(self) -> usize {
        self.planes * self.height * self.width * self.depth
    }
}

/// Images that lie end to end, times `scale`, as a tensor of [`ImageLayout::batch_shape`] on the CPU.
pub fn pixels<T: Copy + Sync + Into<f32>>(images: &[T], layout: ImageLayout, scale: f32) -> Tensor<5> {
    let mut output = Buffer::new(images.len());
    let jobs = output.chunks_mut(layout.size()).zip(images.chunks(layout.size())).collect();
    run_jobs(threads_for(COST_PER_ELEMENT * images.len()), jobs, |(to, from)| {
        Isa::best().vectorized(
            #[inline(always)]
            || match (layout.planes, layout.depth) {
                (1, _) => interleave::<T, 1>(from, to, scale),
                (3, 1) => interleave::<T, 3>(from, to, scale),
                (4, 1) => interleave::<T, 4>(from, to, scale),
                _ => interleave_any(from, to, layout, scale),
            },
        );
    });
    Tensor::from_primitive::<Flex>(flex_tensor(output, layout.batch_shape(images.len()).into()))
}

/// A fixed number of planes with a depth of 1, for which the loop vectorizes.
#[inline(always)]
fn interleave<T: Copy + Into<f32>, const PLANES: usize>(from: &[T], to: &mut [f32], scale: f32) {
    let (pixels, _) = to.as_chunks_mut::<PLANES>();
    let planes: [&[T]; PLANES] = std::array::from_fn(|plane| &from[plane * pixels.len()..][..pixels.len()]);
    for (index, pixel) in pixels.iter_mut().enumerate() {
        for (value, plane) in pixel.iter_mut().zip(planes) {
            *value = plane[index].into() * scale;
        }
    }
}

#[inline(always)]
fn interleave_any<T: Copy + Into<f32>>(from: &[T], to: &mut [f32], layout: ImageLayout, scale: f32) {
    let ImageLayout { planes, depth, .. } = layout;
    for (plane, values) in from.chunks_exact(from.len() / planes).enumerate() {
        for channel in 0..depth {
            for (pixel, values) in to.chunks_exact_mut(planes * depth).zip(values.chunks_exact(depth)) {
                pixel[plane * depth + channel] = values[channel].into() * scale;
            }
        }
    }
}
