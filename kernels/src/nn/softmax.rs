//! Softmax over the last axis, with a vectorized exponential.

use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Kernel, Operand, Trace, apply};
use crate::runtime::isa::Isa;
use crate::runtime::scalar_math::{exp, sum_of};

/// burn's `softmax(logits, D - 1)`, except that no probability falls below about 1e-13.
pub fn softmax<const D: usize>(logits: &Tensor<D>) -> Option<Tensor<D>> {
    Some(apply(Softmax { width: logits.dims()[D - 1] }, [Operand::of(logits)?], logits.dims()))
}

struct Softmax {
    width: usize,
}

impl Kernel<1> for Softmax {
    type Saved = ();

    fn forward(&self, [logits]: [&[f32]; 1], _: bool) -> (Buffer, ()) {
        let mut output = Buffer::new(logits.len());
        Isa::best().vectorized(
            #[inline(always)]
            || {
                for (shifted, row) in output.chunks_exact_mut(self.width).zip(logits.chunks_exact(self.width)) {
                    let largest = row.iter().map(|&logit| ordered(logit.to_bits() as i32)).max().unwrap_or(0);
                    let largest = f32::from_bits(ordered(largest) as u32);
                    shifted.iter_mut().zip(row).for_each(|(shifted, logit)| *shifted = logit - largest);
                }
                // One long loop, since rows are too short to fill the vectors.
                output.iter_mut().for_each(|value| *value = exp(*value));
                for row in output.chunks_exact_mut(self.width) {
                    let scale = 1.0 / sum_of(row, row, |value, _| value);
                    row.iter_mut().for_each(|value| *value *= scale);
                }
            },
        );
        (output, ())
    }

    fn backward(&self, trace: Trace<'_, (), 1>, gradient: &[f32], _: [bool; 1]) -> [Option<Buffer>; 1] {
        let mut found = Buffer::copy_of(gradient);
        for (row, probabilities) in found.chunks_exact_mut(self.width).zip(trace.output.chunks_exact(self.width)) {
            let mean = sum_of(row, probabilities, |g, p| g * p);
            row.iter_mut().zip(probabilities).for_each(|(g, p)| *g = (*g - mean) * p);
        }
        [Some(found)]
    }
}

/// Makes a float's bits sort as an integer, whose maximum vectorizes. It is its own inverse.
#[inline(always)]
fn ordered(bits: i32) -> i32 {
    bits ^ ((bits >> 31) & i32::MAX)
}
