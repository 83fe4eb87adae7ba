//! The diffusion sampler's steps: how much noise each takes out, and how much it puts back.

use crate::nn::Array;

pub const WAVES: usize = 16;

/// One step of the sampler. Step 0 is the last, and the least noisy.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    /// The share of the signal's variance that is left at this step.
    signal: f32,
    /// Of the predicted clean action, of the present one, and of fresh noise, in the next action.
    pub shares: [f32; 3],
    pub time_weight: f32,
    pub waves: [f32; WAVES],
}

pub fn schedule(steps: usize) -> Vec<Step> {
    let kept = |step: usize| (-0.1 / steps as f64 - 4.95 * (2 * step + 1) as f64 / (steps * steps) as f64).exp();
    let step = |step: usize| {
        let before: f64 = (0..step).map(kept).product();
        let now = kept(step);
        let signal = before * kept(step);
        let shares = [(1.0 - now) * before.sqrt(), (1.0 - before) * now.sqrt(), (1.0 - now) * (1.0 - before)];
        let [clean, present, variance] = shares.map(|share| (share / (1.0 - signal)) as f32);
        let angle = |index: usize| step as f32 * 1e4f32.powf(-((index % (WAVES / 2)) as f32) / (WAVES / 2) as f32);
        Step {
            signal: signal as f32,
            shares: [clean, present, variance.sqrt()],
            time_weight: kept(steps - 1 - step) as f32,
            waves: std::array::from_fn(
                |index| if index < WAVES / 2 { angle(index).sin() } else { angle(index).cos() } / 4.0,
            ),
        }
    };
    (0..steps).map(step).collect()
}

impl Step {
    /// The next action before its fresh noise, given the noise that is `predicted` to be in this one.
    pub fn advance<T: Array>(&self, action: T, predicted: T) -> T {
        let clean =
            ((action.clone() - predicted * (1.0 - self.signal).sqrt()) * self.signal.sqrt().recip()).clip(-1.0, 1.0);
        clean * self.shares[0] + action * self.shares[1]
    }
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
        assert_close(each(|step| step.shares[2]), &[0.0, 0.398890, 0.653255, 0.812962, 0.898758]);
        assert_close(
            tensor::<1>([schedule(5)[4].signal, schedule(5)[0].shares[0], schedule(5)[0].shares[1]]),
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
