//! The diffusion sampler's steps: how much noise each takes out, and how much it puts back.
//!
//! Step t of T takes an action x to a less noisy one, given the noise ε̂ that the network predicts to be in it:
//!
//! ```text
//! clean action   x₀ = clip((x - sqrt(1 - signal) ε̂) / sqrt(signal), -1, 1)
//! next action    x' = clean_weight x₀ + noisy_weight x + noise_std ε,   ε ~ N(0, I)
//! ```

use crate::nn::Array;

/// The number of sines and cosines that tell the network which step it is at.
pub const SINUSOIDS: usize = 16;

/// One step of the sampler. Step 0 is the last, and the least noisy.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    /// The fraction of the signal's variance that is left at this step, which diffusion papers write as ᾱ.
    signal: f32,
    clean_weight: f32,
    noisy_weight: f32,
    pub noise_std: f32,
    /// The weight of the guide at this step. It is largest at the noisiest step.
    pub time_weight: f32,
    pub sinusoids: [f32; SINUSOIDS],
}

pub fn schedule(steps: usize) -> Vec<Step> {
    (0..steps).map(|index| Step::new(index, steps)).collect()
}

impl Step {
    fn new(index: usize, steps: usize) -> Self {
        // The fraction of the signal's variance that one step of noising keeps.
        let kept_at = |step: usize| (-0.1 / steps as f64 - 4.95 * (2 * step + 1) as f64 / (steps * steps) as f64).exp();
        let kept = kept_at(index);
        let signal_before: f64 = (0..index).map(kept_at).product();
        let signal = signal_before * kept;
        let noise_variance = ((1.0 - kept) * (1.0 - signal_before) / (1.0 - signal)) as f32;
        Self {
            signal: signal as f32,
            clean_weight: ((1.0 - kept) * signal_before.sqrt() / (1.0 - signal)) as f32,
            noisy_weight: ((1.0 - signal_before) * kept.sqrt() / (1.0 - signal)) as f32,
            noise_std: noise_variance.sqrt(),
            time_weight: kept_at(steps - 1 - index) as f32,
            sinusoids: sinusoids(index),
        }
    }

    /// The next action x', before its fresh noise.
    pub fn advance<T: Array>(&self, action: T, predicted_noise: T) -> T {
        let denoised = action.clone() - predicted_noise * (1.0 - self.signal).sqrt();
        let clean = (denoised * self.signal.sqrt().recip()).clip(-1.0, 1.0);
        clean * self.clean_weight + action * self.noisy_weight
    }
}

/// The sinusoidal encoding of a step's index: sines and then cosines, at falling frequencies.
fn sinusoids(step: usize) -> [f32; SINUSOIDS] {
    const FREQUENCIES: usize = SINUSOIDS / 2;
    std::array::from_fn(|index| {
        let angle = step as f32 * 1e4f32.powf(-((index % FREQUENCIES) as f32) / FREQUENCIES as f32);
        let wave = if index < FREQUENCIES { angle.sin() } else { angle.cos() };
        wave / 4.0
    })
}

#[cfg(test)]
mod tests {
    use burn::tensor::Tensor;

    use super::*;
    use crate::testing::{assert_close, gradient, tensor};

    #[test]
    fn the_schedule_matches_the_worked_numbers() {
        let each = |of: fn(&Step) -> f32| tensor::<1>(&schedule(5).iter().map(of).collect::<Vec<_>>()[..]);
        assert_close(each(|step| step.time_weight), &[0.164969, 0.245122, 0.364219, 0.541182, 0.804125]);
        assert_close(each(|step| step.noise_std), &[0.0, 0.398890, 0.653255, 0.812962, 0.898758]);
        assert_close(
            tensor::<1>([schedule(5)[4].signal, schedule(5)[0].clean_weight, schedule(5)[0].noisy_weight]),
            &[0.006409, 1.0, 0.0],
        );
    }

    #[test]
    fn a_step_matches_the_worked_numbers_and_passes_no_gradient_through_its_clip() {
        let advance = |step: usize, predicted: Tensor<3>| schedule(5)[step].advance(tensor([[[0.3]]]), predicted);
        assert_close(advance(1, tensor([[[0.2]]])), &[0.241827]);
        assert_close(advance(4, tensor([[[0.2]]])), &[0.283524]);
        assert_close(gradient(tensor([[[0.2]]]), |predicted| advance(4, predicted)), &[0.0]);
    }
}
