//! Sampling a tanh-Gaussian: some thirty small tensor operations as one.

use std::f32::consts::{LN_2, TAU};

use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Kernel, Operand, Trace, apply};
use crate::runtime::isa::Isa;
use crate::runtime::scalar_math::{exp, ln_1p};

/// tanh(mean + std * noise), and its log-probability. `log_std` is clamped to its range first.
pub fn squash(
    mean: &Tensor<3>,
    log_std: &Tensor<3>,
    noise: &Tensor<3>,
    log_std_range: (f32, f32),
) -> Option<(Tensor<3>, Tensor<2>)> {
    let [groups, rows, actions] = mean.dims();
    let both = apply(
        Squash { actions, log_std_range },
        [Operand::of(mean)?, Operand::of(log_std)?, Operand::of(noise)?],
        [groups * rows * (actions + 1)],
    );
    let action = both.clone().narrow(0, 0, groups * rows * actions);
    let log_probability = both.narrow(0, groups * rows * actions, groups * rows);
    Some((action.reshape(mean.dims()), log_probability.reshape([groups, rows])))
}

/// Its output is all the actions, then all the log-probabilities.
struct Squash {
    actions: usize,
    log_std_range: (f32, f32),
}

impl Kernel<3> for Squash {
    type Saved = ();

    fn forward(&self, [mean, log_std, noise]: [&[f32]; 3], _: bool) -> (Buffer, ()) {
        let mut output = Buffer::new(mean.len() + mean.len() / self.actions);
        let (actions, log_probabilities) = output.split_at_mut(mean.len());
        let mut terms = Buffer::new(mean.len());
        let constant = 0.5 * TAU.ln() + 2.0 * LN_2;
        let (least, most) = self.log_std_range;
        Isa::best().vectorized(
            #[inline(always)]
            || {
                for ((action, term), ((mean, log_std), noise)) in
                    actions.iter_mut().zip(terms.iter_mut()).zip(mean.iter().zip(log_std).zip(noise))
                {
                    let log_std = log_std.clamp(least, most);
                    let unsquashed = mean + exp(log_std) * noise;
                    let tail = exp(-2.0 * unsquashed.abs());
                    *action = ((1.0 - tail) / (1.0 + tail)).copysign(unsquashed);
                    *term = 2.0 * (unsquashed.abs() + ln_1p(tail)) - 0.5 * noise * noise - log_std - constant;
                }
            },
        );
        log_probabilities
            .iter_mut()
            .zip(terms.chunks_exact(self.actions))
            .for_each(|(sum, terms)| *sum = terms.iter().sum());
        (output, ())
    }

    fn backward(&self, trace: Trace<'_, (), 3>, gradient: &[f32], _: [bool; 3]) -> [Option<Buffer>; 3] {
        let [_, log_std, noise] = trace.inputs;
        let (of_action, of_log_probability) = gradient.split_at(noise.len());
        let mut of_mean = Buffer::new(noise.len());
        let mut of_log_std = Buffer::new(noise.len());
        of_log_std.chunks_exact_mut(self.actions).zip(of_log_probability).for_each(|(row, &shared)| row.fill(shared));
        let (least, most) = self.log_std_range;
        Isa::best().vectorized(
            #[inline(always)]
            || {
                let given = trace.output.iter().zip(of_action).zip(log_std.iter().zip(noise));
                for ((of_mean, of_log_std), ((action, of_action), (log_std, noise))) in
                    of_mean.iter_mut().zip(of_log_std.iter_mut()).zip(given)
                {
                    let of_log_probability = *of_log_std;
                    *of_mean = of_action * (1.0 - action * action) + of_log_probability * 2.0 * action;
                    let is_clamped = (*log_std < least) | (*log_std > most);
                    *of_log_std = if is_clamped { 0.0 } else { *of_mean * exp(*log_std) * noise - of_log_probability };
                }
            },
        );
        [Some(of_mean), Some(of_log_std), None]
    }
}
