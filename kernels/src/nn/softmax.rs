//! Softmax over the last axis, with a vectorized exponential.

use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Context, Kernel, Operand, apply};
use crate::runtime::isa::Isa;
use crate::runtime::scalar_math::{exp, scale, sum_pairs, vector_max, vector_sum};
use crate::runtime::threads::{run_jobs, threads_for};

/// An element takes about as long as this many multiply-adds of a matrix product.
const COST_PER_ELEMENT: usize = 64;

/// Computes burn's `softmax(logits, D - 1)`, except that no probability falls below about 1e-13.
pub fn softmax<const D: usize>(logits: &Tensor<D>) -> Option<Tensor<D>> {
    Some(apply(Softmax { width: logits.dims()[D - 1] }, [Operand::new(logits)?], logits.dims()))
}

struct Softmax {
    width: usize,
}

impl Softmax {
    #[inline(always)]
    fn fill(&self, output: &mut [f32], logits: &[f32]) {
        for (shifted, row) in output.chunks_exact_mut(self.width).zip(logits.chunks_exact(self.width)) {
            let max_logit = vector_max(row);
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
    }
}

impl Kernel<1> for Softmax {
    type Saved = ();

    fn forward(&self, [logits]: [&[f32]; 1], _: bool) -> (Buffer, ()) {
        let mut output = Buffer::new(logits.len());
        let threads = threads_for(COST_PER_ELEMENT * logits.len());
        let job_size = (logits.len() / self.width).div_ceil(threads) * self.width;
        run_jobs(threads, output.chunks_mut(job_size).zip(logits.chunks(job_size)).collect(), |(output, logits)| {
            Isa::best().vectorized(
                #[inline(always)]
                || self.fill(output, logits),
            );
        });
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
