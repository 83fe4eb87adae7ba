//! Sampling a tanh-Gaussian: some thirty small tensor operations as one.

use std::f32::consts::{LN_2, TAU};

use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Context, Kernel, Operand, apply};
use crate::runtime::isa::Isa;
use crate::runtime::scalar_math::{clamp, exp, ln_1p};

/// The sample `tanh(mean + exp(log_std) * noise)`, [G, B, actions], and its log-probability, [G, B].
///
/// `gaussian` [G, B, 2 * actions] holds `mean` and then `log_std`, which is clamped to `log_std_range` first. No
/// gradient reaches `noise`, which is standard normal.
pub fn squash(gaussian: &Tensor<3>, noise: &Tensor<3>, log_std_range: (f32, f32)) -> Option<(Tensor<3>, Tensor<2>)> {
    let [groups, batch_size, action_size] = noise.dims();
    let samples = groups * batch_size;
    let operands = [Operand::new(gaussian)?, Operand::new(noise)?];
    let output = apply(Squash { action_size, log_std_range }, operands, [samples * (action_size + 1)]);
    let action = output.clone().narrow(0, 0, samples * action_size);
    let log_prob = output.narrow(0, samples * action_size, samples);
    Some((action.reshape(noise.dims()), log_prob.reshape([groups, batch_size])))
}

/// A kernel has one output, so this one gives all the actions and then all the log-probabilities.
struct Squash {
    action_size: usize,
    log_std_range: (f32, f32),
}

impl Kernel<2> for Squash {
    /// The log standard deviations, without the means between them.
    type Saved = Buffer;

    fn forward(&self, [gaussian, noise]: [&[f32]; 2], _: bool) -> (Buffer, Buffer) {
        let [mean, log_std] = [0, self.action_size].map(|start| {
            let mut half = Buffer::new(noise.len());
            for (to, row) in half.chunks_exact_mut(self.action_size).zip(gaussian.chunks_exact(2 * self.action_size)) {
                to.copy_from_slice(&row[start..][..self.action_size]);
            }
            half
        });
        let mut output = Buffer::new(mean.len() + mean.len() / self.action_size);
        let (actions, log_probs) = output.split_at_mut(mean.len());
        let mut log_prob_terms = Buffer::new(mean.len());
        let constant = 0.5 * TAU.ln() + 2.0 * LN_2;
        let (min_log_std, max_log_std) = self.log_std_range;
        Isa::best().vectorized(
            #[inline(always)]
            || {
                let outputs = actions.iter_mut().zip(log_prob_terms.iter_mut());
                let inputs = mean.iter().zip(log_std.iter()).zip(noise);
                for ((action, term), ((mean, log_std), noise)) in outputs.zip(inputs) {
                    let log_std = clamp(*log_std, min_log_std, max_log_std);
                    let unsquashed = mean + exp(log_std) * noise;
                    // With e = exp(-2 |u|), tanh |u| is (1 - e) / (1 + e),
                    // and -ln(1 - tanh(u)^2) is 2 (|u| + ln(1 + e) - ln 2).
                    let e = exp(-2.0 * unsquashed.abs());
                    *action = ((1.0 - e) / (1.0 + e)).copysign(unsquashed);
                    *term = 2.0 * (unsquashed.abs() + ln_1p(e)) - 0.5 * noise * noise - log_std - constant;
                }
            },
        );
        for (log_prob, terms) in log_probs.iter_mut().zip(log_prob_terms.chunks_exact(self.action_size)) {
            *log_prob = terms.iter().sum();
        }
        (output, log_std)
    }

    fn backward(&self, context: Context<'_, Buffer, 2>, grad_output: &[f32], _: [bool; 2]) -> [Option<Buffer>; 2] {
        let [_, noise] = context.inputs;
        let log_std = &context.saved;
        let (grad_actions, grad_log_probs) = grad_output.split_at(noise.len());
        let mut grad_mean = Buffer::new(noise.len());
        let mut grad_log_std = Buffer::new(noise.len());
        // Each element starts as the gradient of its row's log-probability, so that one flat loop can do the rest.
        for (row, &grad_log_prob) in grad_log_std.chunks_exact_mut(self.action_size).zip(grad_log_probs) {
            row.fill(grad_log_prob);
        }
        let (min_log_std, max_log_std) = self.log_std_range;
        Isa::best().vectorized(
            #[inline(always)]
            || {
                let outputs = grad_mean.iter_mut().zip(grad_log_std.iter_mut());
                let inputs = context.output.iter().zip(grad_actions).zip(log_std.iter().zip(noise));
                for ((grad_mean, grad_log_std), ((action, grad_action), (log_std, noise))) in outputs.zip(inputs) {
                    let grad_log_prob = *grad_log_std;
                    *grad_mean = grad_action * (1.0 - action * action) + grad_log_prob * 2.0 * action;
                    let is_clamped = (*log_std < min_log_std) | (*log_std > max_log_std);
                    *grad_log_std = if is_clamped { 0.0 } else { *grad_mean * exp(*log_std) * noise - grad_log_prob };
                }
            },
        );
        let mut grad_gaussian = Buffer::new(2 * noise.len());
        let halves = grad_mean.chunks_exact(self.action_size).zip(grad_log_std.chunks_exact(self.action_size));
        for (row, (grad_mean, grad_log_std)) in grad_gaussian.chunks_exact_mut(2 * self.action_size).zip(halves) {
            row[..self.action_size].copy_from_slice(grad_mean);
            row[self.action_size..].copy_from_slice(grad_log_std);
        }
        [Some(grad_gaussian), None]
    }
}
