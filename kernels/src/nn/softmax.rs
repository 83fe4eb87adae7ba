//! Softmax over the last axis, with a vectorized exponential.

use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Context, Kernel, Operand, apply};
use crate::runtime::isa::Isa;
use crate::runtime::scalar_math::{exp, scale, sum_pairs, vector_sum};

/// Computes burn's `softmax(logits, D - 1)`, except that no probability falls below about 1e-13.
pub fn softmax<const D: usize>(logits: &Tensor<D>) -> Option<Tensor<D>> {
    Some(apply(Softmax { width: logits.dims()[D - 1] }, [Operand::new(logits)?], logits.dims()))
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
                    let max_bits = row.iter().map(|&logit| sortable_bits(logit.to_bits() as i32)).max().unwrap_or(0);
                    let max_logit = f32::from_bits(sortable_bits(max_bits) as u32);
                    for (shifted, logit) in shifted.iter_mut().zip(row) {
                        *shifted = logit - max_logit;
                    }
                }
                // This is one long loop, since rows are too short to fill the vectors.
                for value in output.iter_mut() {
                    *value = exp(*value);
                }
                for row in output.chunks_exact_mut(self.width) {
                    let total = vector_sum(row);
                    scale(row, 1.0 / total);
                }
            },
        );
        (output, ())
    }

    fn backward(&self, context: Context<'_, (), 1>, grad_output: &[f32], _: [bool; 1]) -> [Option<Buffer>; 1] {
        let mut grad_logits = Buffer::copy_of(grad_output);
        let rows = grad_logits.chunks_exact_mut(self.width);
        for (row, probabilities) in rows.zip(context.output.chunks_exact(self.width)) {
            let mean = sum_pairs(row, probabilities, |grad, probability| grad * probability);
            for (grad, probability) in row.iter_mut().zip(probabilities) {
                *grad = (*grad - mean) * probability;
            }
        }
        [Some(grad_logits)]
    }
}

/// Makes a float's bits sort as an integer, whose maximum vectorizes. It is its own inverse.
#[inline(always)]
fn sortable_bits(bits: i32) -> i32 {
    bits ^ ((bits >> 31) & i32::MAX)
}
